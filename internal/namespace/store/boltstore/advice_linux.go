package boltstore

import (
	"os"

	"golang.org/x/sys/unix"
)

// adviseSmallPages has reads of file cached page by page. Reading ahead caches folios of
// up to 2 MiB, and a change would have the whole of one mapped for each page it touches.
func adviseSmallPages(file *os.File) {
	_ = unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_RANDOM) // it is only advice
}
