//go:build linux

// Package guest runs Go tests as root under Debian's kernel, in QEMU, where there
// is a real NFS client and server whatever the host's kernel has.
//
// A package calls Main from its TestMain, and a test wraps its body in Run. The
// first such test boots the guest, and they take turns in it for as long as each
// leaves it as it was. The guest has no network device, and sees the host's files
// under an overlay that is thrown away.
package guest

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/lab"
)

// DefaultLimit is the time that Run gives a test.
const DefaultLimit = 5 * time.Minute

// Environment variables of a test in the guest.
const (
	insideVariable = lab.GuestVariable
	sharedVariable = "FEDGATE_GUEST_SHARED"
)

// host is the state that the tests of one process share.
var host struct {
	mu      sync.Mutex // held while a test has the guest
	dir     string     // scratch directory, made by Main
	machine *machine   // nil until needed, and after a test left it in doubt
}

// Main runs a package's tests and then stops the guest. It does not return.
func Main(m *testing.M) {
	begin()
	status := m.Run()
	finish()
	os.Exit(status)
}

// Program is Main for a static program that is no test but uses the lab. It calls run
// as a test of that name, with go test's flags, and does not return. Its guest has two processors.
func Program(name string, run func(t *testing.T)) {
	processors = "2"
	begin()
	testing.Main(regexp.MatchString, []testing.InternalTest{{Name: name, F: func(t *testing.T) {
		t.Cleanup(finish)
		run(t)
	}}}, nil, nil)
}

// begin makes the scratch directory on the host. In the guest's first process it does not return.
func begin() {
	var err error
	if os.Getpid() == 1 && os.Args[0] == initPath {
		err = runInit() // on exit the kernel panics, and QEMU ends
	} else if !Inside() {
		host.dir, err = os.MkdirTemp("", "fedgate-guest")
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "guest:", err)
		os.Exit(1)
	}
}

func finish() {
	halt()
	_ = os.RemoveAll(host.dir) // nothing could be done about a failure
}

// Inside reports whether this is the guest. A test function runs twice, first on
// the host and then in the guest, so work outside Run's body must ask.
func Inside() bool { return os.Getenv(insideVariable) != "" }

// Run runs body in the guest, and reports its subtests as those of t, which must
// be a top-level test. The programs are those that body needs, as in lab.Need.
func Run(t *testing.T, body func(t *testing.T), programs ...string) {
	t.Helper()
	RunFor(t, DefaultLimit, body, programs...)
}

// RunFor is Run with another time limit.
func RunFor(t *testing.T, limit time.Duration, body func(t *testing.T), programs ...string) {
	t.Helper()
	if Inside() {
		watchKernelLog(t)
		body(t)
		return
	}
	prepare(t, limit, programs).runOn(t, "")
}

// RunOnEachKernel is RunFor with a subtest for each kernel series that the manual names.
func RunOnEachKernel(t *testing.T, limit time.Duration, body func(t *testing.T), programs ...string) {
	t.Helper()
	if Inside() {
		t.Run(os.Getenv(seriesVariable), func(t *testing.T) { RunFor(t, limit, body) })
		return
	}
	j := prepare(t, limit, programs)
	for _, series := range []string{"6.1", "6.12"} {
		t.Run(series, func(t *testing.T) { j.runOn(t, series) })
	}
}

func prepare(t *testing.T, limit time.Duration, programs []string) job {
	t.Helper()
	lab.Need(t, append(programs, "qemu-system-x86_64", "apt-get", "depmod", "modprobe",
		"mount.nfs4", "rpc.nfsd", "rpc.mountd", "exportfs", "key.dns_resolver")...)
	if strings.Contains(t.Name(), "/") {
		t.Fatal("guest.Run is for top-level tests: put the subtests in its body")
	}
	j, err := newJob(t.Name(), limit)
	must(t, err)
	return j
}

func (j job) runOn(t *testing.T, series string) {
	t.Helper()
	k, err := findKernel(series)
	must(t, err)
	j.Env = append(j.Env, seriesVariable+"="+series)
	root, err := parseReport(t.Name(), execute(t, k, j))
	must(t, err)
	root.replay(t)
}

// execute runs a job in the guest, which it boots if need be.
func execute(t *testing.T, k kernel, job job) outcome {
	t.Helper()
	host.mu.Lock()
	defer host.mu.Unlock()
	if host.machine == nil || host.machine.release != k.release {
		halt()
		start := time.Now()
		machine, err := boot(k, scratch(t), lab.Binary(t))
		if err != nil {
			t.Fatalf("booting the guest: %v", err)
		}
		host.machine = machine
		t.Logf("Linux %s was ready in %.1fs", machine.release, time.Since(start).Seconds())
	}
	result, err := host.machine.run(job)
	if err != nil {
		halt()
		t.Fatal(err)
	}
	if result.Status != 0 && result.Status != 1 {
		// It panicked or timed out, so it did not clean up: the next test gets a new guest.
		halt()
	} else if len(result.Left) > 0 {
		t.Logf("the next test gets a new guest, since this one changed:\n%s", lab.Tail(strings.Join(result.Left, "\n")))
		halt()
	}
	return result
}

// Fresh has the next test get a new guest, for one that needs port 2049 of every address.
func Fresh() {
	host.mu.Lock()
	defer host.mu.Unlock()
	halt()
}

func halt() {
	if host.machine != nil {
		host.machine.stop()
		host.machine = nil
	}
}

func scratch(t testing.TB) string {
	t.Helper()
	if host.dir == "" {
		t.Fatal("this package's TestMain must call guest.Main")
	}
	return host.dir
}

// SharedDir returns a directory of the test's own that is the same on the host and
// in the guest, for input that is quicker to prepare on the host, and for results.
// Sockets and memory-mapped files do not work there: copy a state directory out.
func SharedDir(t testing.TB) string {
	t.Helper()
	name, _, _ := strings.Cut(t.Name(), "/")
	if Inside() {
		return os.Getenv(sharedVariable) + "/" + name
	}
	dir := sharedRoot(scratch(t)) + "/" + name
	if err := os.MkdirAll(dir, 0o755); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	return dir
}

func sharedRoot(scratch string) string { return scratch + "/shared" }

// needInside keeps the helpers that change a machine away from the host.
func needInside(t testing.TB) {
	t.Helper()
	if !Inside() {
		t.Fatal("this works only in the body of guest.Run")
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
