//go:build linux

package guest

import (
	"encoding/gob"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/lab"
)

const (
	// bootLimit allows for a host that is many times slower than usual.
	bootLimit = 5 * time.Minute
	// answerGrace is how long after a test's own limit the guest counts as stuck.
	answerGrace = time.Minute
)

// machine is the host's end of a running guest.
type machine struct {
	release string
	qemu    *lab.Process // its log is the guest's console
	port    *os.File
	encoder *gob.Encoder
	decoder *gob.Decoder
}

// boot starts a guest whose first process is a static build of the running test.
func boot(k kernel, dir, fedgate string, devices ...string) (*machine, error) {
	initramfs, err := pack(dir, k, fedgate)
	if err != nil {
		return nil, err
	}
	shared := sharedRoot(dir)
	if err := os.MkdirAll(shared, 0o755); err != nil {
		return nil, err
	}
	ends, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC|syscall.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	ours, theirs := os.NewFile(uintptr(ends[0]), "guest"), os.NewFile(uintptr(ends[1]), "host")
	cmd := lab.Command("qemu-system-x86_64", append(qemuArgs(k, initramfs, shared), devices...)...)
	cmd.ExtraFiles = []*os.File{theirs}
	qemu, err := lab.Spawn(cmd)
	theirs.Close()
	if err != nil {
		ours.Close()
		return nil, err
	}
	m := &machine{k.release, qemu, ours, gob.NewEncoder(ours), gob.NewDecoder(ours)}
	var up bool
	if err := m.receive(&up, bootLimit); err != nil {
		m.stop()
		return nil, err
	}
	if err := m.encoder.Encode(layout{Modules: k.modules(), Shared: shared}); err != nil {
		m.stop()
		return nil, err
	}
	return m, nil
}

// pack builds the initramfs. The two programs that every test starts go in it,
// because reading them from the host each time is slow.
func pack(dir string, k kernel, fedgate string) (string, error) {
	test, err := staticSelf(dir)
	if err != nil {
		return "", err
	}
	modules, err := k.bootModules()
	if err != nil {
		return "", err
	}
	files := map[string]string{filepath.Base(initPath): test, "fedgate": fedgate}
	for i, module := range modules {
		files[fmt.Sprintf("%02d-%s", i, filepath.Base(module))] = module
	}
	initramfs := filepath.Join(dir, "initramfs")
	return initramfs, writeInitramfs(initramfs, files)
}

// staticSelf returns the running program in a form that needs no library.
func staticSelf(dir string) (string, error) {
	if !testing.Testing() {
		return os.Executable()
	}
	test := filepath.Join(dir, "guest.test")
	_, err := lab.OutputIn(packageDir, "go", "test", "-c", "-vet=off", "-ldflags=-s -w", "-tags="+lab.BuildSetting("-tags"), "-o", test, ".")
	return test, err
}

// processors is one for tests, since a second costs the host half as much again.
var processors = "1"

func qemuArgs(k kernel, initramfs, shared string) []string {
	return []string{
		// Always emulated, so that every machine runs the tests alike. A plain processor
		// is quickest, as vector instructions are costly to emulate.
		"-accel", "tcg", "-cpu", "qemu64,+ssse3,+sse4.1,+sse4.2,+popcnt,+rdrand", "-smp", processors, "-m", "2048",
		"-nodefaults", "-no-user-config", "-nic", "none", "-display", "none", "-no-reboot",
		"-kernel", k.image(), "-initrd", initramfs,
		"-append", "console=ttyS0 quiet panic=-1 no_timer_check mitigations=off cryptomgr.notests init_on_alloc=0",
		"-serial", "stdio",
		"-chardev", "socket,id=jobs,fd=3", "-device", "virtio-serial-pci", "-device", "virtserialport,chardev=jobs",
		"-virtfs", "local,mount_tag=host,path=/,security_model=none,readonly=on,multidevs=remap",
		"-virtfs", "local,mount_tag=shared,security_model=none,path=" + strings.ReplaceAll(shared, ",", ",,"),
	}
}

func (m *machine) run(j job) (outcome, error) {
	var result outcome
	if err := m.encoder.Encode(j); err != nil {
		return result, m.explain(err)
	}
	err := m.receive(&result, j.Limit+answerGrace)
	return result, err
}

func (m *machine) receive(message any, limit time.Duration) error {
	if err := m.port.SetReadDeadline(time.Now().Add(limit)); err != nil {
		return err
	}
	if err := m.decoder.Decode(message); err != nil {
		return m.explain(err)
	}
	return nil
}

// explain ends a guest that has stopped answering, and adds its last words to err.
func (m *machine) explain(err error) error {
	err = errors.Join(err, m.qemu.Kill())
	return fmt.Errorf("the guest does not answer: %w\nits console:\n%s", err, lab.Tail(m.qemu.Log()))
}

// stop pulls the plug, since nothing in the guest is worth keeping.
func (m *machine) stop() {
	_ = m.qemu.Kill() // it also dies with this process
	m.port.Close()
}
