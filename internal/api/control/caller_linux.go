package control

import "golang.org/x/sys/unix"

func peerOf(fd int) (Caller, error) {
	cred, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
	if err != nil {
		return Caller{}, err
	}
	return Caller{cred.Uid, cred.Pid}, nil
}
