// Package statefile keeps the client's small files. Many mount helpers run at once, and
// the machine may lose power, so a reader finds either the old file or the new one.
package statefile

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

// Dir holds what the client keeps across boots. It is apart from a gateway's state
// directory, whose user must have no say in what root mounts.
const Dir = "/var/lib/fedgate-client"

// Name returns a file name for any text.
func Name(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:12])
}

// Write replaces a file, which everyone may read, and makes the directories above it.
func Write(path string, data []byte) error { return WriteDated(path, data, time.Time{}) }

// WriteDated is Write with a time of modification.
func WriteDated(path string, data []byte, modified time.Time) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	file, err := os.CreateTemp(filepath.Dir(path), ".new")
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err = errors.Join(err, file.Chmod(0o644), os.Chtimes(file.Name(), time.Time{}, modified), file.Sync(), file.Close()); err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil {
		_ = os.Remove(file.Name())
	}
	return err
}

// Save is Write for a value, as JSON.
func Save(path string, value any) error {
	data, err := json.MarshalIndent(value, "", " ")
	if err != nil {
		return err
	}
	return Write(path, append(data, '\n'))
}

// Load reads what Save wrote.
func Load[T any](path string) (value T, err error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return value, err
	}
	if err := json.Unmarshal(data, &value); err != nil {
		return *new(T), fmt.Errorf("%s: %w", path, err)
	}
	return value, nil
}

// Locked calls change while no other process is in Locked. It must not wait for a server.
func Locked(change func() error) error {
	if err := os.MkdirAll(Dir, 0o755); err != nil {
		return err
	}
	// Whoever can open the file can hold the lock.
	lock, err := os.OpenFile(Dir+"/lock", os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return err
	}
	return change()
}
