//go:build linux

package guest

import (
	"bytes"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"syscall"
)

// writeInitramfs writes the kernel's "newc" cpio format. files maps names in the
// archive, all at its top, to files of the host.
func writeInitramfs(path string, files map[string]string) error {
	var archive bytes.Buffer
	add := func(name string, mode fs.FileMode, data []byte) {
		// Of the 13 fields, only the mode, the link count and the two sizes matter.
		archive.WriteString("070701")
		for _, field := range [13]int{1: int(mode), 4: 1, 6: len(data), 11: len(name) + 1} {
			fmt.Fprintf(&archive, "%08x", field)
		}
		for _, part := range [][]byte{[]byte(name + "\x00"), data} {
			archive.Write(part)
			archive.Write(make([]byte, -archive.Len()&3))
		}
	}
	for _, name := range slices.Sorted(maps.Keys(files)) {
		data, err := os.ReadFile(files[name])
		if err != nil {
			return err
		}
		add(name, syscall.S_IFREG|0o755, data)
	}
	add("TRAILER!!!", 0, nil)
	return os.WriteFile(path, archive.Bytes(), 0o644)
}
