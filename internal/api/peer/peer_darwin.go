package peer

import "golang.org/x/sys/unix"

func processAt(fd int) (Process, error) {
	cred, err := unix.GetsockoptXucred(fd, unix.SOL_LOCAL, unix.LOCAL_PEERCRED)
	if err != nil {
		return Process{}, err
	}
	pid, err := unix.GetsockoptInt(fd, unix.SOL_LOCAL, unix.LOCAL_PEERPID)
	return Process{cred.Uid, cred.Groups[:cred.Ngroups], int32(pid), noLogin}, err
}
