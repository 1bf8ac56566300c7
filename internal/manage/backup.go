package manage

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"time"

	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store/backup"
)

// Backup returns everything that is stored.
func (m *Manager) Backup(ctx context.Context) (io.ReadCloser, Result, error) {
	content, warnings, err := m.state.Backup(ctx)
	return content, Result{Warnings: warnings}, err
}

// SaveBackup leaves at path either the whole backup that write gives, or what was there. It
// replaces a better backup only with force, and then keeps that under another name.
func SaveBackup(path string, force bool, write func(io.Writer) error) (result Result, _ error) {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() { // a pipe or a device
		file, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return result, err
		}
		return result, errors.Join(write(file), file.Close())
	}
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	old, err := os.Open(path)
	if errors.Is(err, os.ErrNotExist) {
		return result, backup.WriteFile(path, func(f *os.File) error { return write(f) })
	} else if err != nil {
		return result, err
	}
	defer func() { _ = old.Close() }()
	if !backup.Resembles(old) { // a slip of the hand must not replace, say, the gateway's store
		return result, fmt.Errorf("%s exists and is not a backup, so it was left alone; name another file", path)
	}
	err = backup.WriteFile(path, func(f *os.File) error {
		if err := write(f); err != nil {
			return err
		}
		loss := lossIn(old, f)
		if loss == "" {
			return nil
		} else if !force {
			return fmt.Errorf("%s was not replaced: %s\nname another file, or give --force, which keeps that one under a new name", path, loss)
		}
		aside := path + time.Now().UTC().Format(".20060102T150405.000Z")
		result.warn("%s; that one is kept as %s", loss, aside)
		return backup.WriteFile(aside, func(kept *os.File) error {
			_, err := io.Copy(kept, io.NewSectionReader(old, 0, math.MaxInt64))
			return err
		})
	})
	return result, err
}

// lossIn says what would be lost if one backup replaced another, or is "".
func lossIn(old, next io.ReaderAt) string {
	was, err := namespace.Survey(backup.ReadAt(old))
	is, _ := namespace.Survey(backup.ReadAt(next)) // one of a format that we cannot read is told from none
	switch {
	case errors.Is(err, namespace.ErrNewerFormat):
		return "it holds a backup by a newer fedgate"
	case err != nil, was.Empty:
		return ""
	case was.ID != is.ID || is.Empty || is.Junctions == 0 && was.Junctions > 0:
		return fmt.Sprintf("it holds %v, and the gateway has %v", was, is)
	case is.Lineage.Covers(was.Lineage), was.Format == 1 && was.Head <= is.Head: // format 1 has only times to go by
		return ""
	}
	return fmt.Sprintf("it holds %v, which may have changes that the gateway has lost", was)
}
