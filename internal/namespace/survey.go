package namespace

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/namespace/store"
)

// Summary is a state of a namespace in numbers.
type Summary struct {
	ID uuid.UUID `json:"namespace"`
	// Changed is the time of the last change, and Revision its number in the history.
	Changed  time.Time `json:"changed"`
	Revision uint64    `json:"revision"`
	// Directories counts the root too.
	Directories int `json:"directories"`
	Junctions   int `json:"junctions"`
	Links       int `json:"links,omitempty"`
	// Empty says that it holds nothing but the root, and Unused that it never did.
	Empty  bool `json:"empty,omitempty"`
	Unused bool `json:"unused,omitempty"`

	Format       uint32  `json:"-"`
	HistoryBytes uint64  `json:"-"`
	Head         Stamp   `json:"-"` // Changed, as a stamp
	Lineage      Lineage `json:"-"`
}

func (s Summary) String() string {
	if s.ID == uuid.Nil {
		return "no namespace"
	} else if s.Unused {
		return fmt.Sprintf("namespace %s, which was never used", s.ID)
	}
	return fmt.Sprintf("namespace %s with %d junctions, last changed %s", s.ID, s.Junctions, s.Changed.Format(time.RFC3339))
}

func (h head) summary(directories, junctions, links, settings int, root entry) Summary {
	empty := directories+junctions+links+settings == 1 && root.fsn.NSDB.IsZero() && root.options == ""
	return Summary{
		ID: h.namespace, Changed: h.stamp.Time(), Revision: h.revision, Directories: directories, Junctions: junctions, Links: links,
		Format: h.format, HistoryBytes: h.historyBytes, Head: h.stamp, Lineage: h.lineage,
		Empty: empty, Unused: empty && root.change == root.id && h.revision == 0,
	}
}

// Summary returns the namespace in numbers.
func (ns *Namespace) Summary() Summary { return ns.tree.Load().summary() }

func (t *tree) summary() Summary {
	t.mu.RLock()
	defer t.mu.RUnlock()
	s := t.settings.Load()
	return t.head.summary(len(t.directories), t.junctions, len(t.links), len(s.NSDBs)+len(s.Sites)+len(s.Drained)+t.access.grantCount+len(t.access.tokens), t.entry(entryKey{}))
}

// Survey is Summary for the content of a store. It takes no memory, and checks little.
func Survey(records store.Records) (Summary, error) {
	var (
		h                                       head
		root                                    entry
		c                                       decoder
		directories, junctions, links, settings int
	)
	for r, err := range records {
		switch {
		case err != nil:
			return Summary{}, err
		case string(r.Key) == HeadKey:
			h, err = decodeHead(r.Value)
		case bytes.HasPrefix(r.Key, []byte(settingPrefix)):
			settings++
		case bytes.HasPrefix(r.Key, []byte(entryPrefix)):
			var e entry
			if e, err = c.entry(r); e.junction {
				junctions++
			} else if e.link != "" {
				links++
			} else if directories++; e.parent == 0 {
				root = e
			}
		}
		if errors.Is(err, ErrNewerFormat) {
			return Summary{}, err
		} else if err != nil {
			return Summary{}, fmt.Errorf("%w: record %.80q: %w", store.ErrDamaged, r.Key, err)
		}
	}
	if h.stamp == 0 {
		return Summary{Empty: true, Unused: true}, nil
	}
	return h.summary(directories, junctions, links, settings, root), nil
}

// Glance is Survey for all but the counts. It reads only the first few records.
func Glance(records store.Records) (Summary, error) {
	return Survey(func(yield func(store.Record, error) bool) {
		n := 0
		for r, err := range records {
			if n++; !yield(r, err) || n == 3 { // one more than an unused namespace has
				return
			}
		}
	})
}

// Dump calls read with the records as memory has them, for a store that cannot be read. They lack
// the history. Changes wait for read.
func (ns *Namespace) Dump(read func(store.Records) error) error {
	ns.steady.RLock()
	defer ns.steady.RUnlock()
	t := ns.tree.Load()
	h := t.head
	h.first, h.historyBytes = h.next, 0
	var ids []uuid.UUID
	for target := range t.targets.all() {
		if target.builtin.Load() != nil {
			ids = append(ids, target.fsn.UUID)
		}
	}
	slices.SortFunc(ids, func(a, b uuid.UUID) int { return bytes.Compare(a[:], b[:]) })
	return read(func(yield func(store.Record, error) bool) {
		more := yield(h.record(), nil)
		for _, id := range ids {
			more = more && yield(filesetRecord(id, t.builtin(id)), nil)
		}
		more = more && yield(t.entry(entryKey{}).record(), nil)
		for _, id := range slices.Sorted(maps.Keys(t.directories)) {
			for _, n := range t.directories[id].Children() {
				more = more && yield(t.entry(entryKey{id, n.name}).record(), nil)
			}
		}
		keys := append(t.settings.Load().keys(), t.access.keys()...)
		slices.Sort(keys)
		for _, key := range keys {
			more = more && yield(store.Record{Key: []byte(key), Value: t.value(key)}, nil)
		}
	})
}
