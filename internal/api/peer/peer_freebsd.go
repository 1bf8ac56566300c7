package peer

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

func processAt(fd int) (Process, error) {
	cred, err := unix.GetsockoptXucred(fd, unix.SOL_LOCAL, unix.LOCAL_PEERCRED)
	if err != nil {
		return Process{}, err
	}
	// cr_pid is in a union with a pointer, the last field, to which x/sys gives no name.
	// Before FreeBSD 13 it is 0.
	pid := (*int32)(unsafe.Add(unsafe.Pointer(cred), unsafe.Sizeof(*cred)-unix.SizeofPtr))
	return Process{cred.Uid, cred.Groups[:cred.Ngroups], *pid, noLogin}, nil
}
