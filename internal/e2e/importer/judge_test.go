//go:build linux

package importer

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
)

// outcome is what entering a path would mount: the sorted locations, and the options. It is "" for nothing.
type outcome string

func outcomeOf(locations []string, options string) outcome {
	slices.Sort(locations)
	return outcome(fmt.Sprintf("%q %s", slices.Compact(locations), options))
}

// cover puts a file with text over path, until the test ends.
func cover(t *testing.T, path, text string) {
	t.Helper()
	file := t.TempDir() + "/cover"
	lab.Must(t, os.WriteFile(file, []byte(text), 0o644))
	lab.Must(t, unix.Mount(file, path, "", unix.MS_BIND, ""))
	t.Cleanup(func() { lab.Must(t, unix.Unmount(path, unix.MNT_DETACH)) })
}

// prepareJudge lets automount get as far as calling mount for the generated hosts.
// mount cannot be run, so automount goes on to each replica, and starts no program.
func prepareJudge(t *testing.T) {
	lab.Run(t, "modprobe", "autofs4")
	// automount resolves names only to the families in which the machine has an address other than localhost.
	// It makes a link in place of a mount from an interface's address, so fd00::9 has only a route.
	for _, command := range []string{"address add fd00::1/128", "address add 192.0.2.9/32", "route add local fd00::9/128"} {
		lab.Run(t, "ip", strings.Fields(command+" dev lo")...)
		t.Cleanup(func() { lab.Run(t, "ip", strings.Fields(strings.Replace(command, " add ", " del ", 1)+" dev lo")...) })
	}
	for path, value := range map[string]string{"/proc/sys/kernel/core_pattern": "/none/core", "/proc/sys/net/ipv6/ip_nonlocal_bind": "1"} {
		old, err := os.ReadFile(path)
		lab.Must(t, err)
		lab.Must(t, os.WriteFile(path, []byte(value), 0))
		t.Cleanup(func() { lab.Must(t, os.WriteFile(path, old, 0)) })
	}
	cover(t, "/etc/hosts", "127.0.0.1 localhost guest\n127.0.9.1 fs1.test fs_4\n127.0.9.2 fs2.test 5fs\n127.0.9.3 fs3.test\n")
	cover(t, "/etc/nsswitch.conf", "passwd: files\ngroup: files\nhosts: files\nservices: files\nprotocols: files\nrpc: files\nautomount: files\n")
	cover(t, lab.Program("mount"), "")

	// automount drops the replicas that do not answer its probes.
	const nfs, portmap, getPort = 100003, 100000, 3
	var programs []oncrpc.Program
	for version := uint32(2); version <= 4; version++ {
		answer := oncrpc.HandlerFunc(func(c *oncrpc.Call) error {
			if c.Proc == getPort && version == 2 {
				c.Reply.Uint32(2049)
			} else if c.Proc == getPort {
				c.Reply.Text("127.0.9.1.8.1")
			}
			return nil
		})
		programs = append(programs, oncrpc.Program{Number: nfs, Version: version, Handler: answer}, oncrpc.Program{Number: portmap, Version: version, Handler: answer})
	}
	server := oncrpc.NewServer(oncrpc.ServerConfig{Programs: programs})
	t.Cleanup(func() { _ = server.Shutdown(context.Background()) })
	for _, host := range []string{"127.0.9.1", "127.0.9.2", "127.0.9.3", "fd00::9"} {
		for _, port := range []string{"111", "2049", "2050"} {
			l, err := net.Listen("tcp", net.JoinHostPort(host, port))
			lab.Must(t, err)
			go func() { _ = server.Serve(l) }()
		}
	}
}

// trial is a set of maps for automount to serve, and the paths to enter.
type trial struct {
	Master, Settings string
	Paths            []string
	Dump             bool
}

// verdict has automount's debug log of a trial, and what automount -m prints.
type verdict struct{ Log, Dump string }

// judge runs the trials in the guest. All else is left to the host, where it is quick.
func judge(t *testing.T, trials []trial, limit time.Duration) (verdicts []verdict) {
	shared := guest.SharedDir(t)
	if !guest.Inside() {
		store(t, shared+"/trials", trials)
	}
	guest.RunFor(t, limit, func(t *testing.T) {
		load(t, shared+"/trials", &trials)
		prepareJudge(t)
		for _, trial := range trials {
			verdicts = append(verdicts, trial.run(t))
		}
		store(t, shared+"/verdicts", verdicts)
	}, "automount", "mount")
	load(t, shared+"/verdicts", &verdicts)
	return verdicts
}

func store[T trial | verdict](t *testing.T, path string, values []T) {
	data, err := json.Marshal(values)
	lab.Must(t, err)
	lab.Must(t, os.WriteFile(path, data, 0o644))
}

func load[T trial | verdict](t *testing.T, path string, values *[]T) {
	data, err := os.ReadFile(path)
	lab.Must(t, err)
	lab.Must(t, json.Unmarshal(data, values))
}

func (tr trial) run(t *testing.T) (v verdict) {
	// The judge's own mount point comes first, where no fault in the master map can hide it.
	dir := t.TempDir()
	lab.Must(t, os.WriteFile(dir+"/map", []byte("done fs1.test:/done\n"), 0o644))
	lab.Must(t, os.WriteFile(dir+"/frame", fmt.Appendf(nil, "%s/end %s/map\n+%s\n", mountTop, dir, tr.Master), 0o644))
	// With a mount_wait, automount probes no single host.
	cover(t, "/etc/autofs.conf", "[ autofs ]\nmount_wait = 60\nmaster_map_name = "+dir+"/frame\n"+tr.Settings)
	for paths := tr.Paths; len(paths) > 0; {
		log, left := enter(t, paths)
		v.Log, paths = v.Log+log, left
	}
	if tr.Dump {
		v.Dump = lab.Run(t, "automount", "-m")
	}
	return v
}

var (
	mountCall = regexp.MustCompile(`mount\(nfs\): calling mount -t (\S+) (?:-s -o (\S+) )?(.*) (/+run/site/.*)$`)
	slashes   = regexp.MustCompile(`/+`)
)

// startAutomount returns the daemon, and a function that ends it and returns its whole log. automount writes
// a message and its newline apart, and another thread's may come between, so each write is taken as a line.
func startAutomount(t *testing.T) (daemon *lab.Process, stop func() string) {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	lab.Must(t, err)
	ours, theirs := os.NewFile(uintptr(ends[0]), "log"), os.NewFile(uintptr(ends[1]), "log")
	cmd := lab.Command("automount", "--foreground", "--debug", "--dont-check-daemon")
	cmd.Stderr = theirs
	daemon, err = lab.Spawn(cmd)
	lab.Must(t, errors.Join(err, theirs.Close()))
	var reader sync.WaitGroup
	reader.Go(func() {
		defer func() { _ = ours.Close() }()
		message := make([]byte, 1<<16)
		for n, err := ours.Read(message); err == nil; n, err = ours.Read(message) {
			if line := strings.TrimSuffix(string(message[:n]), "\n"); line != "" {
				daemon.Note(line)
			}
		}
	})
	return daemon, func() string {
		lab.Must(t, daemon.Kill())
		reader.Wait()
		return daemon.Log()
	}
}

// enter enters the paths in turn under a new automount, and returns its log and the paths
// that are left. Some entries make automount crash, and those mount nothing.
func enter(t *testing.T, paths []string) (log string, left []string) {
	daemon, stop := startAutomount(t)
	defer func() {
		stop()
		guest.Unmount(t, mountTop) // which also ends a look-up that waits
		lab.Must(t, os.RemoveAll(mountTop))
	}()
	// It takes a signal only once all its mount points are there. This one expires mounts, of which there are none.
	daemon.Await(t, "mounted indirect on "+mountTop+"/end")
	daemon.Signal(t, syscall.SIGUSR1)
	daemon.Await(t, "sig 10 switching")
	for i, p := range append(slices.Clip(paths), mountTop+"/end/done") {
		done := make(chan struct{})
		go func() {
			_, _ = os.ReadDir(p) // which fails, as the mount does
			close(done)
		}()
		for waiting, start := true, time.Now(); waiting; {
			select {
			case <-done:
				waiting = false
			case <-time.After(100 * time.Millisecond):
				if daemon.Exited() && i < len(paths) {
					t.Logf("automount crashed on %q", p)
					return stop(), paths[i+1:]
				} else if time.Since(start) > time.Minute {
					t.Fatalf("automount hangs on %q:\n%s", p, lab.Tail(daemon.Log()))
				}
			}
		}
	}
	daemon.Await(t, "failed to mount "+mountTop+"/end/done")
	return stop(), nil
}

// outcomes returns what automount tried to mount on each path.
func (v verdict) outcomes() map[string]outcome {
	outcomes := map[string]outcome{}
	// Each attempt is one entry's. After a failure, a later map's entry may get its turn, which does not count.
	for attempt := range strings.SplitSeq(v.Log, "mount(nfs): root=") {
		var (
			locations     []string
			path, options string
		)
		for line := range strings.SplitSeq(attempt, "\n") {
			if call := mountCall.FindStringSubmatch(line); call != nil {
				var port string
				options, port = plainOptions(call[1], call[2])
				host, dir, _ := strings.Cut(call[3], ":/")
				if !strings.Contains(host, ":") {
					host = strings.Trim(host, "[]") // as mount.nfs does
				}
				path = slashes.ReplaceAllString(call[4], "/")
				locations = append(locations, strings.ToLower(host)+":"+port+strings.TrimSuffix(slashes.ReplaceAllString("/"+dir, "/"), "/"))
			}
		}
		if path = strings.TrimSuffix(path, "/"); locations != nil && outcomes[path] == "" {
			outcomes[path] = outcomeOf(locations, options)
		}
	}
	return outcomes
}

// plainOptions spells the arguments of mount as a junction has them. What is no option stays as it is.
func plainOptions(fstype, text string) (options, port string) {
	if fstype == "nfs4" {
		text = "vers=4," + text
	}
	list, err := mountopt.Parse(text)
	if err != nil {
		return text, "2049"
	}
	if port = strconv.Itoa(int(list.Port())); port == "0" {
		port = "2049"
	}
	return list.Filter(func(o string) bool { return o != "defaults" && !strings.HasPrefix(o, "port=") }).String(), port
}
