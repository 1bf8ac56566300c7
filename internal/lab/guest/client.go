//go:build linux

package guest

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fedgate/fedgate/internal/lab"
)

// unmountLimit is how long a clean-up waits for a server that may be gone.
const unmountLimit = 20 * time.Second

// Versions returns the minor versions, as the vers= mount option spells them.
func Versions() []string { return []string{"4.0", "4.1", "4.2"} }

// EachVersion runs a subtest for each of the Versions, and names it so.
func EachVersion(t *testing.T, test func(t *testing.T, version string)) {
	t.Helper()
	for _, version := range Versions() {
		t.Run(version, func(t *testing.T) { test(t, version) })
	}
}

// NewAddress returns a loopback address that nothing has used since the boot. Linux
// follows referrals only to port 2049, and remembers what it knew of an address.
func NewAddress(t testing.TB) string {
	t.Helper()
	needInside(t)
	// The file's length counts the addresses, across all test processes.
	counter, err := os.OpenFile(runDir+"/addresses", os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o644)
	must(t, err)
	defer counter.Close()
	_, err = counter.WriteString(".")
	must(t, err)
	n, err := counter.Seek(0, io.SeekCurrent)
	must(t, err)
	return netip.AddrFrom4([4]byte{127, 1, byte(n >> 8), byte(n)}).String()
}

// StartGateway is lab.StartGateway, by default on port 2049 of a NewAddress.
func StartGateway(t testing.TB, config lab.GatewayConfig) *lab.Gateway {
	t.Helper()
	if len(config.Listen) == 0 {
		config.Listen = []string{NewAddress(t) + ":2049"}
	}
	return lab.StartGateway(t, config)
}

// Mount mounts a path of the server at HOST:PORT with mount -t nfs4, until the test
// ends, and returns the mount point. Options are those of nfs(5), such as "vers=4.1".
func Mount(t testing.TB, server, path string, options ...string) string {
	t.Helper()
	dir, err := TryMount(t, server, path, options...)
	must(t, err)
	return dir
}

// TryMount is Mount for a mount that may be refused.
func TryMount(t testing.TB, server, path string, options ...string) (string, error) {
	t.Helper()
	needInside(t)
	host, port, err := net.SplitHostPort(server)
	must(t, err)
	// Never under t.TempDir, whose removal would walk into a mount that is stuck.
	dir, err := os.MkdirTemp(runDir, "mnt")
	must(t, err)
	t.Cleanup(func() { Unmount(t, dir) })
	options = append([]string{"retry=0"}, options...)
	if port != "2049" {
		options = append(options, "port="+port)
	}
	cmd := lab.Command("mount", "-t", "nfs4", "-o", strings.Join(options, ","), net.JoinHostPort(host, path), dir)
	if result := lab.Try(t, cmd); result.Status != 0 {
		return "", fmt.Errorf("%v: %v", cmd, result)
	}
	return dir, nil
}

// Unmount takes away what is mounted on and under dir, if anything, even if it is
// in use or its server is gone.
func Unmount(t testing.TB, dir string) {
	t.Helper()
	needInside(t)
	for mounts := Mounts(t, dir); len(mounts) > 0; mounts = Mounts(t, dir) {
		top := slices.Min(slices.Collect(maps.Keys(mounts))) // which takes those under it along
		done := make(chan error, 1)
		go func() { done <- unix.Unmount(top, unix.MNT_FORCE|unix.MNT_DETACH) }()
		select {
		case err := <-done:
			if err == nil {
				continue
			}
			if !errors.Is(err, unix.EINVAL) {
				t.Errorf("unmounting %s: %v", top, err)
			}
		case <-time.After(unmountLimit):
			// The call ends with this process.
			t.Logf("gave up waiting for %s to be unmounted", top)
		}
		return
	}
}

// Mounted is a line of the kernel's mount table.
type Mounted struct {
	// Source is such as "127.0.0.2:/a/b".
	Source string
	// Options maps each option to its value, or to "" if it has none.
	Options map[string]string
}

// Mounts returns what is mounted on and under dir, by mount point. A junction that
// was entered is a mount of its own, whose source is the location that Linux chose.
func Mounts(t testing.TB, dir string) map[string]Mounted {
	t.Helper()
	table, err := os.ReadFile("/proc/self/mounts")
	must(t, err)
	mounts := make(map[string]Mounted)
	for line := range strings.Lines(string(table)) {
		fields := strings.Split(line, " ")
		if point := unescape(fields[1]); strings.HasPrefix(point+"/", dir+"/") {
			m := Mounted{unescape(fields[0]), make(map[string]string)}
			for option := range strings.SplitSeq(fields[3], ",") {
				key, value, _ := strings.Cut(option, "=")
				m.Options[key] = value
			}
			mounts[point] = m
		}
	}
	return mounts
}

// unescape undoes the octal escapes of the mount table, which are also Go's.
func unescape(field string) string {
	if text, err := strconv.Unquote(`"` + strings.ReplaceAll(field, `"`, `\"`) + `"`); err == nil {
		return text
	}
	return field
}
