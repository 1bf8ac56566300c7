package lookup

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/fedgate/fedgate/internal/client/statefile"
	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
)

const (
	wildcardName = "*"
	// maxRemembered limits the names of one directory. Under a wildcard, users choose them.
	maxRemembered = 10_000
)

// Memory is a directory that holds the last answer for each path. It has the shape of
// the namespace, so a directory that is forgotten takes along what was in it.
type Memory string

// SystemMemory is the machine's.
const SystemMemory Memory = statefile.Dir + "/answers"

func (m Memory) dir(s Source) string {
	dir := filepath.Join(string(m), statefile.Name(s.namespace()))
	for name := range s.Path.All() {
		dir += "/" + statefile.Name(name)
	}
	return dir
}

func (m Memory) file(s Source) string { return m.dir(s) + "/answer.json" }

func (m Memory) read(s Source) (Result, bool) {
	r, err := statefile.Load[Result](m.file(s))
	return r, err == nil
}

func wildcardBeside(s Source) Source {
	path, _ := s.Parent().Path.Join(wildcardName) // no longer than s.Path
	return s.At(path)
}

// recall returns the latest that is known of s. A wildcard's answer is good for other
// names too, but only for those known to have no junction of their own.
func (m Memory) recall(s Source) (Result, bool) {
	own, known := m.read(s)
	if s.Path.IsRoot() {
		return own, known
	}
	wildcard, hasWildcard := m.read(wildcardBeside(s))
	if !known && !hasWildcard {
		return own, false // whatever the listing says, which is long to read
	}
	wild := known && own.Kind == pathinfo.Junction && own.Wildcard
	if dir, ok := m.read(s.Parent()); ok && !dir.At.Before(own.At) {
		switch listed := slices.ContainsFunc(dir.Entries, func(e pathinfo.Entry) bool { return e.Name == s.Name() }); {
		case listed:
			known, wild = known && !wild, false
		case !dir.Partial:
			known, wild = false, dir.Wildcard && !strings.HasPrefix(s.Name(), ".")
		}
	}
	if wild {
		return wildcard, hasWildcard
	}
	return own, known
}

// Note keeps a gateway's answer, or forgets what that says does not exist. A name under
// a wildcard may be a slip of the hand, so it waits for Used.
func (m Memory) Note(s Source, r Result) (err error) {
	if r.Outage != nil {
		return nil
	}
	if r.Parent != nil && r.Parent.Kind == pathinfo.Directory {
		err = m.keep(s.Parent(), Result{Answer: *r.Parent, At: r.At})
	} else if r.Parent != nil {
		return os.RemoveAll(m.dir(s.Parent()))
	}
	switch {
	case r.Kind == pathinfo.Missing, r.Kind == pathinfo.Junction && len(r.Locations) == 0:
		return errors.Join(err, os.RemoveAll(m.dir(s)))
	case r.Kind == pathinfo.Junction && r.Wildcard:
		err = errors.Join(err, m.keep(wildcardBeside(s), r))
		if _, known := m.read(s); !known {
			return err
		}
	}
	return errors.Join(err, m.keep(s, r))
}

// Used says that s was mounted on the strength of r.
func (m Memory) Used(s Source, r Result) error {
	if r.Outage != nil || !r.Wildcard {
		return nil
	}
	return m.keep(s, r)
}

func (m Memory) keep(s Source, r Result) error {
	if _, err := os.Stat(m.dir(s)); err != nil {
		others, _ := os.ReadDir(filepath.Dir(m.dir(s)))
		if others = slices.DeleteFunc(others, func(e os.DirEntry) bool { return !e.IsDir() }); len(others) >= maxRemembered {
			return fmt.Errorf("%s is not remembered: the limit is %d names in a directory", s, maxRemembered)
		}
	}
	data, err := json.Marshal(r) // not indented, since each mount writes its directory's listing
	if err != nil {
		return err
	}
	return statefile.Write(m.file(s), data)
}
