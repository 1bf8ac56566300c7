package boltstore

import (
	"errors"
	"io"
	"os"

	bolt "go.etcd.io/bbolt"
	"golang.org/x/sys/unix"
)

// preload reads a whole file into the kernel's cache, and returns its size.
func preload(file *os.File) (size int64, err error) {
	adviseSmallPages(file)
	for buffer := make([]byte, 1<<20); err == nil; {
		var n int
		n, err = file.Read(buffer)
		size += int64(n)
	}
	if errors.Is(err, io.EOF) {
		return size, nil
	}
	return size, err
}

// releasePages takes the mapped file out of the process's resident memory, where
// it would double the cost of a large namespace. The mapping stays valid.
func releasePages(tx *bolt.Tx) {
	_, _, _ = unix.Syscall(unix.SYS_MADVISE, tx.DB().Info().Data, uintptr(tx.Size()), unix.MADV_DONTNEED)
}
