//go:build linux

package client

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/lab/site"
	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
)

const fs1, fs2 = "fs1.example.com", "fs2.example.com"

// rootOf returns the directory in which the guest sees a machine's files. Junctions are not
// entered through it.
func rootOf(m site.Machine) string { return fmt.Sprintf("/proc/%d/root", m.PID) }

func awaitServer(t *testing.T, server string, dirs ...string) {
	t.Helper()
	for _, dir := range dirs {
		lab.Eventually(t, func() error { return lab.Holds(dir+"/hello", "Hello from "+server+"\n") })
	}
}

// awaitClients waits until the list of fs1's clients matches.
func awaitClients(t *testing.T, g *lab.Gateway, pattern string) {
	t.Helper()
	lab.Eventually(t, func() error {
		if result := g.Try(t, "clients", "--server", fs1, "--since", "10s"); !regexp.MustCompile(pattern).MatchString(result.Stdout) {
			time.Sleep(time.Second)
			return fmt.Errorf("%v\nwant %s", result, pattern)
		}
		return nil
	})
}

// awaitUnmounted does not touch the mounts, which would keep them busy.
func awaitUnmounted(t *testing.T, dirs ...string) {
	t.Helper()
	for _, dir := range dirs {
		lab.Eventually(t, func() error {
			if len(nfsMounts(t, dir)) > 0 {
				return errors.New(dir + " is mounted")
			}
			return nil
		})
	}
}

func waitsForAServer(p *lab.Process) error {
	stacks, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stack", p.PID()))
	for _, file := range stacks {
		if stack, _ := os.ReadFile(file); strings.Contains(string(stack), "[sunrpc]") {
			return nil
		}
	}
	return errors.New("no thread waits for a server")
}

func TestFollowing(t *testing.T) {
	guest.RunFor(t, 10*time.Minute, func(t *testing.T) {
		s := site.New(t)
		dirs := []string{"/boxed/sub", "/boxed", "/held", "/apart", "/same", "/real", "/dirty", "/other"}
		one, two := s.FileServer(t, fs1, "rw", dirs...), s.FileServer(t, fs2, "rw", dirs...)
		g := s.Gateway(t, "gw.example.com")
		for _, name := range []string{"boxed", "held", "link", "dirty", "other"} {
			rig.AddJunction(t, g, "/proj/"+name, fs1+":/"+name)
		}
		site.MountBothWays(t, "gw.example.com")
		follower := site.Follow(t)
		restart := func(signal syscall.Signal) {
			follower.Signal(t, signal)
			if status := follower.Wait(t); signal == syscall.SIGTERM && status != 0 {
				t.Errorf("the follower ended with %d", status)
			}
			follower = site.Follow(t)
		}
		move := func(t *testing.T, dir string) {
			g.Run(t, "location", "replace", "--no-check", fs1+":"+dir, fs2+":"+dir)
		}

		t.Run("other mount namespaces", func(t *testing.T) {
			slave := lab.Start(t, lab.Command("unshare", "--mount", "--propagation", "slave", "sh", "-c", "cat /proj/boxed/hello; exec sleep infinity"))
			slave.Await(t, "Hello from "+fs1) // before the host, whose mount then comes beneath it
			awaitServer(t, fs1, site.BothWays("boxed")...)
			private := site.Isolate(t, "--mount")
			private.Run(t, "mount -t tmpfs own /mnt; mkdir /mnt/a /mnt/b; mount --bind /proj/boxed/sub /mnt/a; mount --bind /auto/boxed /mnt/b")
			awaitClients(t, g, `/proj/boxed \(held by a mount on /\w+/\w+ of sleep\[`)
			move(t, "/boxed")
			awaitServer(t, fs2, site.BothWays("boxed")...)
			for _, dir := range []string{"/mnt/a", "/mnt/b", "/auto/boxed"} {
				follower.Await(t, `a mount stays: it is a bind or a copy.*"dir": "`+dir+`"`)
				private.WantHello(t, dir, fs1)
			}
			private.WantHello(t, "/proj/boxed", fs2)
			lab.WantLines(t, lab.Run(t, "nsenter", "--mount", "--target", fmt.Sprint(slave.PID()), "cat", "/proj/boxed/hello", "/auto/boxed/hello"),
				"Hello from "+fs2, "Hello from "+fs2)
			awaitClients(t, g, `/proj/boxed \(held by`)
		})
		t.Run("holders, and restarts", func(t *testing.T) {
			awaitClients(t, g, `^$`)
			inside := site.Here.Start(t, `sh -c 'cd /proj/held; echo in; until test -e /run/go; do sleep 1; done; cat hello; /bin/pwd; echo out'`)
			inside.Await(t, "in")
			file, err := os.Create("/auto/held/open")
			lab.Must(t, err)
			defer file.Close()
			mapped, err := syscall.Mmap(int(file.Fd()), 0, 1, syscall.PROT_WRITE, syscall.MAP_SHARED)
			lab.Must(t, errors.Join(err, file.Truncate(1), file.Close()))
			mapped[0] = 'm'
			move(t, "/held")
			awaitServer(t, fs2, site.BothWays("held")...)
			follower.Await(t, fmt.Sprintf(`processes still use.*"/proj/held".*sh\[%d\]`, inside.PID()))
			follower.Await(t, fmt.Sprintf(`processes still use.*"/auto/held".*\[%d\]`, os.Getpid()))

			restart(syscall.SIGKILL)
			g.Crash(t)
			follower.Await(t, "cannot ask the gateway")
			g.Restart(t)
			awaitClients(t, g, `(?s)(following[^\n]*/proj/held \(detached, held by.*){2}`)
			lab.Must(t, errors.Join(os.WriteFile("/run/go", nil, 0o644), syscall.Munmap(mapped)))
			defer os.Remove("/run/go")
			inside.Await(t, "Hello from "+fs1+"\n.*pwd.*\nout")
			awaitClients(t, g, `^$`)
			lab.Must(t, lab.Holds(rootOf(one)+"/srv/held/open", "m"))
		})
		t.Run("a symbolic link on the file server", func(t *testing.T) {
			lab.Must(t, errors.Join(os.Symlink("real", rootOf(one)+"/srv/link"), os.Symlink("real", rootOf(two)+"/srv/link")))
			for _, dir := range site.BothWays("link") {
				defer site.Read(t, dir).Stop()
			}
			follower.Await(t, `spells a location otherwise.*"/proj/link"`)
			if got := len(regexp.MustCompile(`detached a mount.*/link"`).FindAllString(follower.Log(), -1)); got != 1 {
				t.Errorf("it was detached %d times", got)
			}
			restart(syscall.SIGTERM)
			follower.Await(t, `(?s)following.*following`)
			time.Sleep(2 * pathinfo.PollInterval)
			if strings.Contains(follower.Log(), "detached a mount") {
				t.Error("it was detached again")
			}
			move(t, "/link")
			awaitServer(t, fs2, site.BothWays("link")...)
		})
		t.Run("a silent server", func(t *testing.T) {
			rig.AddJunction(t, g, "/proj/apart", fs1+":/apart", fs2+":/apart")
			rig.AddJunction(t, g, "/proj/same", fs1+":/same", fs2+":/same")
			for _, server := range []string{fs1, fs2} {
				g.Run(t, "location", "set", "/proj/same", server+":/same", "--class-simul", "1")
			}
			g.Run(t, "options", "set", "/proj/other", "vers=4.1") // a session of its own, which its unmount has to end
			file, err := os.Create("/proj/dirty/data")
			lab.Must(t, err)
			defer file.Close()
			for _, name := range []string{"apart", "same", "other"} {
				awaitServer(t, fs1, site.BothWays(name)...)
			}
			_, err = file.WriteString("unwritten")
			lab.Must(t, err)
			restore := one.Silence(t)
			move(t, "/other")
			lab.Eventually(t, func() error { return waitsForAServer(follower) })
			move(t, "/dirty")
			awaitUnmounted(t, append(site.BothWays("same"), "/proj/dirty")...)
			awaitServer(t, fs2, site.BothWays("same")...)
			for _, dir := range site.BothWays("apart") {
				follower.Await(t, `a mount stays: .* same storage.*"`+dir+`"`)
				guest.WantSource(t, dir, fs1+":/apart")
			}
			g.Run(t, "location", "rm", "/proj/apart", fs1+":/apart")
			awaitUnmounted(t, append(site.BothWays("apart"), site.BothWays("other")...)...)
			lab.Must(t, waitsForAServer(follower))
			restart(syscall.SIGTERM)
			awaitClients(t, g, `/proj/dirty \(detached, held by`)

			busy, err := os.Open("/auto/same")
			lab.Must(t, err)
			defer busy.Close()
			restore()
			lab.Must(t, file.Close())
			lab.Must(t, lab.Holds(rootOf(one)+"/srv/dirty/data", "unwritten"))
			awaitUnmounted(t, "/proj/same")
			awaitServer(t, fs1, "/proj/same")
			guest.WantSource(t, "/auto/same", fs2+":/same")
			lab.Must(t, busy.Close())
			awaitUnmounted(t, "/auto/same")
			awaitServer(t, fs1, "/auto/same")
		})
	}, "automount", "ip", "tc", "unshare", "nsenter")
}
