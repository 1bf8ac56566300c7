package backup

import (
	"errors"
	"io"
	"math"
	"os"
	"path/filepath"

	"github.com/fedgate/fedgate/internal/namespace/store"
)

// WriteFile leaves either the whole of what write writes at path, durably and with mode 0600, or
// what was there.
func WriteFile(path string, write func(*os.File) error) error {
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer func() { _ = dir.Close() }()
	file, err := os.CreateTemp(dir.Name(), TempPrefix)
	if err != nil {
		return err
	}
	if err = errors.Join(write(file), file.Sync(), file.Close()); err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil {
		_ = os.Remove(file.Name())
		return err
	}
	return dir.Sync()
}

// TempPrefix starts the name of the file that a crash in WriteFile may leave.
const TempPrefix = ".fedgate-backup"

// ReadAt is Read from the start, each time that the records are ranged over.
func ReadAt(r io.ReaderAt) store.Records {
	return func(yield func(store.Record, error) bool) { Read(io.NewSectionReader(r, 0, math.MaxInt64))(yield) }
}
