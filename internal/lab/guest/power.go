//go:build linux

package guest

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/fedgate/fedgate/internal/lab"
)

const (
	// lastBootVariable is set when no cut is to come.
	lastBootVariable = "FEDGATE_GUEST_LAST_BOOT"
	// armedFile, in the SharedDir, tells the host that the power may go.
	armedFile = "/power-may-go"
	// cutSpread is among how many flushes the cut falls: those of several changes.
	cutSpread = 12
)

// PowerCuts is Run for a guest that loses power so many times. After each boot, body gets the
// directory where the same ext4 disk is mounted. Unless it is the last, body calls AllowPowerCut
// and goes on writing. QEMU is then killed while it waits for a flush, and the disk loses all or
// some of the blocks that were not flushed.
func PowerCuts(t *testing.T, cuts int, body func(t *testing.T, disk string, last bool)) {
	t.Helper()
	if Inside() {
		watchKernelLog(t)
		lab.Run(t, "modprobe", "--all", "virtio_blk", "ext4")
		lab.Eventually(t, func() error { return unix.Access("/dev/vda", unix.F_OK) })
		must(t, mountOn(runDir+"/disk", "ext4", "/dev/vda", ""))
		body(t, runDir+"/disk", os.Getenv(lastBootVariable) != "")
		return
	}
	lab.Need(t, "qemu-system-x86_64", "apt-get", "depmod", "modprobe", "mkfs.ext4")
	j, err := newJob(t.Name(), DefaultLimit)
	must(t, err)
	d, armed := newDisk(t), SharedDir(t)+armedFile
	host.mu.Lock()
	defer host.mu.Unlock()
	halt()
	for round := range cuts + 1 {
		if round == cuts {
			j.Env = append(j.Env, lastBootVariable+"=1")
		}
		must(t, os.RemoveAll(armed))
		left := rand.IntN(cutSpread)
		result, wasCut := runOnDisk(t, j, d, func() bool {
			if lab.Absent(armed) != nil {
				left--
			}
			return left < 0
		})
		if wasCut {
			lost, unflushed := d.losePower([]float64{1, 0.5}[round%2])
			t.Logf("cut %d lost %d of %d blocks that were not flushed", round+1, lost, unflushed)
			continue
		}
		root, err := parseReport(t.Name(), result)
		must(t, err)
		if root.replay(t); round < cuts {
			t.Fatalf("the test ended before cut %d", round+1)
		}
	}
}

// AllowPowerCut lets the power go at one of the next few flushes.
func AllowPowerCut(t testing.TB) {
	t.Helper()
	needInside(t)
	must(t, os.WriteFile(SharedDir(t)+armedFile, nil, 0o644))
}

// runOnDisk runs a job in a guest of its own, until it ends or cut says so at a flush.
func runOnDisk(t *testing.T, j job, d *disk, cut func() bool) (_ outcome, wasCut bool) {
	t.Helper()
	listener, err := net.Listen("unix", lab.ShortTempDir(t)+"/disk")
	must(t, err)
	defer listener.Close()
	booted, served := make(chan *machine, 1), make(chan error, 1)
	go func() {
		conn, err := listener.Accept()
		if err == nil {
			defer conn.Close()
			if err = d.serve(conn, cut); err == nil {
				err = (<-booted).qemu.Kill() // before the guest can learn that its disk is gone
			}
		}
		served <- err
	}()
	k, err := findKernel("")
	must(t, err)
	m, err := boot(k, scratch(t), lab.Binary(t), "-drive", fmt.Sprintf("if=virtio,format=raw,cache=writeback,file=nbd:unix:%s", listener.Addr()))
	must(t, err)
	booted <- m
	result, err := m.run(j)
	m.stop()
	if <-served == nil {
		return result, true
	}
	must(t, err)
	return result, false
}
