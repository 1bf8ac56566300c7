//go:build linux

package site

import (
	"os"
	"syscall"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
)

// Automount is the guest's automount(8), with Debian's master map.
type Automount struct {
	*lab.Process
	owner *testing.T
}

// CleanUpClient takes away what "fedgate client" has left, when the test ends.
func CleanUpClient(t *testing.T) {
	t.Helper()
	if !guest.Inside() {
		t.Fatal("this works only in the body of guest.Run")
	}
	t.Cleanup(func() {
		for _, path := range []string{
			"/var/lib/fedgate-client", "/run/fedgate-client", "/sbin/mount.fedgate", "/etc/fedgate/client.json", "/etc/auto.master.d/fedgate-client.autofs",
		} {
			lab.Must(t, os.RemoveAll(path))
		}
	})
}

// StartAutomount runs automount until the test ends. It calls CleanUpClient.
func StartAutomount(t *testing.T) *Automount {
	t.Helper()
	CleanUpClient(t)
	lab.Run(t, "modprobe", "autofs4")
	a := &Automount{owner: t}
	a.start(t)
	return a
}

func (a *Automount) start(t *testing.T) {
	t.Helper()
	p := lab.Start(a.owner, lab.Command("automount", "--foreground", "--verbose", "--dont-check-daemon"))
	a.owner.Cleanup(func() { stopAutomount(a.owner, p) })
	a.Process = p
	a.Await(t, "mounted (in)?direct|no mounts in table")
}

// stopAutomount has it unmount all that it has mounted.
func stopAutomount(t *testing.T, p *lab.Process) {
	t.Helper()
	if !p.Exited() {
		p.Signal(t, syscall.SIGTERM)
		p.Wait(t)
	}
}

// Reboot leaves of the client what a boot would: its files outside /run. It waits for the mount points.
func (a *Automount) Reboot(t *testing.T, dirs ...string) {
	t.Helper()
	stopAutomount(t, a.Process)
	for _, dir := range dirs {
		if left := guest.Mounts(t, dir); len(left) > 0 {
			t.Fatalf("automount has left %v", left)
		}
	}
	lab.Must(t, os.RemoveAll("/run/fedgate-client"))
	a.start(t)
	for _, dir := range dirs {
		a.Await(t, "mounted (in)?direct on "+dir+" ")
	}
}
