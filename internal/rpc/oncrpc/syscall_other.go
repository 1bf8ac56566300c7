//go:build !linux || race

package oncrpc

import "syscall"

// Other systems have no stable system calls, and the race detector learns only from
// these functions that a write comes before the read that sees it.

func receive(fd uintptr, p []byte) (int, syscall.Errno) { return withErrno(syscall.Read(int(fd), p)) }

func send(fd uintptr, p []byte) (int, syscall.Errno) { return withErrno(syscall.Write(int(fd), p)) }
