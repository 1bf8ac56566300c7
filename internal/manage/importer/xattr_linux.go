package importer

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// readAttribute returns an extended attribute's value, in buffer.
func readAttribute(path, name string, buffer []byte) (value []byte, found bool, err error) {
	n, err := unix.Lgetxattr(path, name, buffer)
	switch {
	case errors.Is(err, unix.ENODATA), errors.Is(err, unix.ENOTSUP):
		return nil, false, nil
	case err != nil:
		return nil, false, fmt.Errorf("reading %s: %w", name, err)
	}
	return buffer[:n], true, nil
}
