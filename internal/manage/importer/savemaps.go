package importer

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// Saved lists the files of a MapSet, with the master map last.
type Saved struct {
	Files []string `json:"files"`
	// Replaced lists those that held something else before.
	Replaced []string `json:"replaced,omitempty"`
}

// Master returns the path of the master map.
func (s Saved) Master() string { return s.Files[len(s.Files)-1] }

// Save writes the maps. Unless force is set, it writes none if one would replace a
// file with other contents.
func (s *MapSet) Save(force bool) (saved Saved, err error) {
	texts := map[string]string{}
	for _, name := range s.names() {
		path, text := filepath.Join(s.dir, name), mapHeading
		if lines := s.files[name]; len(lines) > 0 {
			text += strings.Join(lines, "\n") + "\n"
		}
		saved.Files = append(saved.Files, path)
		switch info, err := os.Lstat(path); {
		case errors.Is(err, fs.ErrNotExist):
		case err != nil:
			return Saved{}, err
		case !info.Mode().IsRegular():
			return Saved{}, fmt.Errorf("%s is not a regular file; nothing was written", path)
		case info.Size() == int64(len(text)) && !isProgram(path) && holds(path, text):
			continue
		default:
			saved.Replaced = append(saved.Replaced, path)
		}
		texts[path] = text
	}
	if len(saved.Replaced) > 0 && !force {
		return Saved{}, fmt.Errorf("nothing was written, since other contents would be lost in %s; choose another directory, or give --force", strings.Join(saved.Replaced, ", "))
	}
	if err := os.MkdirAll(s.dir, 0o755); err != nil {
		return Saved{}, err
	}
	for _, path := range saved.Files {
		if text, ok := texts[path]; ok {
			if err := replaceFile(path, text); err != nil {
				return Saved{}, err
			}
		}
	}
	return saved, nil
}

func holds(path, text string) bool {
	data, err := os.ReadFile(path)
	return err == nil && string(data) == text
}

// replaceFile never lets a running automount see half a map.
func replaceFile(path, text string) error {
	f, err := os.CreateTemp(filepath.Dir(path), ".fedgate-")
	if err != nil {
		return err
	}
	_, err = f.WriteString(text)
	if err = errors.Join(err, f.Chmod(0o644), f.Sync(), f.Close()); err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		_ = os.Remove(f.Name()) // err is the one to tell
	}
	return err
}
