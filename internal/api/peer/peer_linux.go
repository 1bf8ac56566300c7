package peer

import (
	"errors"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

func processAt(fd int) (Process, error) {
	cred, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
	if err != nil {
		return Process{}, err
	}
	p := Process{cred.Uid, append(groupsAt(fd), cred.Gid), cred.Pid, loginOf(fmt.Sprint(cred.Pid))}
	if hasEnded(fd) { // another process may have had the pid by now
		p.login = noLogin
	}
	return p, nil
}

// groupsAt returns the further groups that the peer had when it connected. x/sys has no call for it.
func groupsAt(fd int) []uint32 {
	const gidSize = 4
	for size := uint32(64 * gidSize); ; { // after ERANGE, size is what it takes
		gids := make([]uint32, size/gidSize)
		_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_SOCKET, unix.SO_PEERGROUPS,
			uintptr(unsafe.Pointer(&gids[0])), uintptr(unsafe.Pointer(&size)), 0)
		if errno == 0 {
			return gids[:size/gidSize]
		} else if errno != unix.ERANGE {
			return nil
		}
	}
}

// hasEnded reports whether the process that connected is known to be gone. Linux tells from 6.5 on.
func hasEnded(fd int) bool {
	pidfd, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PEERPIDFD)
	if err != nil {
		return !errors.Is(err, unix.ENOPROTOOPT)
	}
	defer func() { _ = unix.Close(pidfd) }()
	ready, _ := unix.Poll([]unix.PollFd{{Fd: int32(pidfd), Events: unix.POLLIN}}, 0)
	return ready > 0
}
