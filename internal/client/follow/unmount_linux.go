package follow

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

// headStart is how long an unmount has before the next begins, so that few threads are needed.
const headStart = 50 * time.Millisecond

func (l *linux) unmount(m mount, ifIdle bool, done func(error)) {
	ended := make(chan struct{})
	if !l.aside(func() {
		defer close(ended)
		if ifIdle {
			done(l.within(m, func() error { return expire(m) }))
		} else {
			l.detach(m, done)
		}
	}) {
		done(fmt.Errorf("%d calls are waiting for silent servers, which is the limit", maxBlocked))
		return
	}
	select {
	case <-ended:
	case <-time.After(headStart):
	}
}

// detach unmounts through a descriptor. By its path, a mount that has just expired would
// give way to the one beneath, such as autofs's own.
func (l *linux) detach(m mount, done func(error)) {
	var fd int
	err := l.within(m, func() (err error) {
		fd, err = unix.Open(m.At.Dir, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
		return err
	})
	if err != nil {
		done(err)
		return
	}
	// As the last reference, this is what waits for the server.
	defer unix.Close(fd)
	if mountOf(fd) != m.ID {
		done(errors.New("it is no longer there"))
		return
	}
	err = l.within(m, func() error {
		link := strconv.Itoa(fd)
		if m.At.Namespace == l.namespace {
			link = "/proc/self/fd/" + link
		}
		return unix.Unmount(link, unix.MNT_DETACH)
	})
	if errors.Is(err, unix.EINVAL) {
		err = fmt.Errorf("%w: it may be locked, as are those that a user namespace has inherited", err)
	}
	done(err)
}

// expire cannot check the mount first, since that would count as a use.
func expire(m mount) error {
	err := unix.Unmount(m.At.Dir, unix.MNT_EXPIRE|unix.UMOUNT_NOFOLLOW)
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EBUSY) || errors.Is(err, unix.EINVAL) {
		return errInUse
	}
	return err
}

// within calls work in m's mount namespace. In another than ours, which may have no /proc,
// the working directory is our /proc/self/fd.
func (l *linux) within(m mount, work func() error) error {
	if m.At.Namespace == l.namespace {
		return work()
	}
	namespace, err := os.Open(procPath(m.owner.pid, "ns/mnt"))
	if err != nil {
		return err
	}
	defer namespace.Close()
	fds, err := os.Open("/proc/self/fd")
	if err != nil {
		return err
	}
	defer fds.Close()
	if name, _ := os.Readlink(fmt.Sprint("/proc/self/fd/", namespace.Fd())); name != m.At.Namespace {
		return fmt.Errorf("%s has left its mount namespace", m.owner)
	}
	return onSpareThread(func() error {
		if err := unix.Unshare(unix.CLONE_FS); err != nil {
			return err
		}
		if err := unix.Setns(int(namespace.Fd()), unix.CLONE_NEWNS); err != nil {
			return os.NewSyscallError("setns", err)
		}
		if err := fds.Chdir(); err != nil {
			return err
		}
		return work()
	})
}

// onSpareThread calls work on a thread that ends with it. The main one will not do: it never
// ends, and /proc/self shows its namespace.
func onSpareThread(work func() error) error {
	result := make(chan error)
	go func() {
		if runtime.LockOSThread(); unix.Gettid() == unix.Getpid() {
			defer runtime.UnlockOSThread()
			result <- onSpareThread(work)
			return
		}
		result <- work()
	}()
	return <-result
}
