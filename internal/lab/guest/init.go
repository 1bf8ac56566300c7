//go:build linux

package guest

import (
	"encoding/gob"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fedgate/fedgate/internal/lab"
)

const (
	// initPath is where the kernel looks for its first process.
	initPath = "/init"
	// runDir holds the rig's own files in the guest.
	runDir = "/run/guest"
	// bootDir is where the initramfs stays in sight.
	bootDir = runDir + "/boot"
	// changesDir is the writable layer over the host's files.
	changesDir = runDir + "/changes"
	// tempDir is in memory. It is not /tmp, where the source tree may be.
	tempDir = "/run/tmp"
)

// runInit is the guest's first process: it sets the machine up and runs jobs until
// something fails.
func runInit() error {
	if err := errors.Join(mountOn("/dev", "devtmpfs", "dev", ""), loadBootModules()); err != nil {
		return err
	}
	port, err := openPort()
	if err != nil {
		return err
	}
	encoder, decoder := gob.NewEncoder(port), gob.NewDecoder(port)
	if err := encoder.Encode(true); err != nil {
		return err
	}
	var dirs layout
	if err := decoder.Decode(&dirs); err != nil {
		return err
	}
	if err := enterHostFiles(dirs); err != nil {
		return err
	}
	if err := configure(); err != nil {
		return err
	}
	clean := traces()
	for {
		var j job
		if err := decoder.Decode(&j); err != nil {
			return err
		}
		result, err := runJob(j)
		if err != nil {
			return err
		}
		result.Left = changesSince(clean)
		forgetClients()
		if err := encoder.Encode(result); err != nil {
			return err
		}
	}
}

func loadBootModules() error {
	modules, _ := filepath.Glob("/*.ko*")
	for _, path := range modules {
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		flags := 0
		if !strings.HasSuffix(path, ".ko") {
			flags = unix.MODULE_INIT_COMPRESSED_FILE
		}
		err = unix.FinitModule(int(file.Fd()), "", flags)
		file.Close()
		// A module for a processor feature that is missing has no device.
		if err != nil && !errors.Is(err, unix.ENODEV) {
			return fmt.Errorf("loading %s: %w", path, err)
		}
	}
	return nil
}

// openPort opens the line to the host, which appears some time after its driver.
func openPort() (*os.File, error) {
	for deadline := time.Now().Add(lab.Patience); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		if ports, _ := filepath.Glob("/dev/vport*"); len(ports) > 0 {
			if fd, err := unix.Open(ports[0], unix.O_RDWR|unix.O_CLOEXEC, 0); err == nil {
				return os.NewFile(uintptr(fd), ports[0]), nil
			}
		}
	}
	return nil, errors.New("no port to the host")
}

// enterHostFiles makes the host's files the root, under a writable layer. Programs
// that the kernel starts, such as modprobe and request-key, share that root.
func enterHostFiles(dirs layout) error {
	const ninep = "trans=virtio,version=9p2000.L,msize=512000"
	for _, m := range []struct{ dir, kind, source, options string }{
		{"/host", "9p", "host", ninep + ",ro,cache=loose"},
		{"/layer", "tmpfs", "layer", ""},
		{dir: "/layer/upper"},
		{dir: "/layer/work"},
		{"/root", "overlay", "root", "lowerdir=/host,upperdir=/layer/upper,workdir=/layer/work"},
		{"/root/dev", "devtmpfs", "dev", ""},
		{"/root/dev/shm", "tmpfs", "shm", ""},
		{"/root/proc", "proc", "proc", ""},
		{"/root/sys", "sysfs", "sys", ""},
		{"/root/run", "tmpfs", "run", "mode=755"},
		{"/root" + tempDir, "tmpfs", "tmp", ""},
		{"/root/var/lib/nfs", "tmpfs", "nfs", "mode=755"},
		{"/root/usr/lib/modules", "bind", "/host" + dirs.Modules, ""},
		{"/root" + bootDir, "bind", "/", ""},
		{"/root" + changesDir, "bind", "/layer/upper", ""},
		{"/root" + runDir + "/shared", "9p", "shared", ninep},
	} {
		if err := mountOn(m.dir, m.kind, m.source, m.options); err != nil {
			return err
		}
	}
	// Moved onto / as switch_root does, or the kernel would take this for a chroot
	// and refuse new namespaces.
	return errors.Join(os.Chdir("/root"), unix.Mount(".", "/", "", unix.MS_MOVE, ""), unix.Chroot("."), os.Chdir("/"))
}

// mountOn makes a directory and, if there is a kind of file system, mounts it there.
func mountOn(dir, kind, source, options string) error {
	if err := os.MkdirAll(dir, 0o755); err != nil || kind == "" {
		return err
	}
	var flags uintptr
	if kind == "bind" {
		flags = unix.MS_BIND
	}
	if err := unix.Mount(source, dir, kind, flags, options); err != nil {
		return fmt.Errorf("mounting %s on %s: %w", source, dir, err)
	}
	return nil
}

// configure replaces what the host's files say about the host.
func configure() error {
	for path, text := range map[string]string{
		"/etc/hosts":       fmt.Sprintf("127.0.0.1 localhost %s\n%s %s\n", hostName, FileServerIPv4, FileServerName),
		"/etc/resolv.conf": "nameserver 127.0.0.1\n",
	} {
		if err := replaceFile(path, text); err != nil {
			return err
		}
	}
	return errors.Join(unix.Sethostname([]byte(hostName)), raiseLoopback(),
		os.Symlink("/proc/self/fd", "/dev/fd"), os.Symlink("fd/0", "/dev/stdin"),
		os.Symlink("fd/1", "/dev/stdout"), os.Symlink("fd/2", "/dev/stderr"))
}

// replaceFile writes a file where the host may have a symbolic link or nothing.
func replaceFile(path, text string) error {
	return errors.Join(os.RemoveAll(path), os.WriteFile(path, []byte(text), 0o644))
}

func raiseLoopback() error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	request, err := unix.NewIfreq("lo")
	if err != nil {
		return err
	}
	request.SetUint16(unix.IFF_UP)
	return unix.IoctlIfreq(fd, unix.SIOCSIFFLAGS, request)
}

func runJob(j job) (outcome, error) {
	// A file, as a pipe would be held open by any daemon that the test leaves behind.
	log, err := os.CreateTemp(runDir, "output")
	if err != nil {
		return outcome{}, err
	}
	defer os.Remove(log.Name())
	defer log.Close()
	cmd := exec.Command(bootDir+initPath, j.Args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = j.Dir, log, log
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	j.Env = append(j.Env,
		"HOME=/root", "LC_ALL=C.UTF-8", "TMPDIR="+tempDir, "PATH="+bootDir+":/usr/sbin:/usr/bin:/sbin:/bin",
		insideVariable+"=1", sharedVariable+"="+runDir+"/shared", lab.BinaryVariable+"="+bootDir+"/fedgate")
	cmd.Env = j.Env
	if err := cmd.Run(); cmd.ProcessState == nil {
		return outcome{}, err
	}
	text, err := os.ReadFile(log.Name())
	return outcome{Output: text, Status: cmd.ProcessState.ExitCode()}, err
}
