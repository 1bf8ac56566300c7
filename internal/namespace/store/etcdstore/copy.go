package etcdstore

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/namespace/store/boltstore"
)

// position is how far a gateway has followed etcd.
type position struct {
	Marker   marker `json:"marker"`
	Revision int64  `json:"revision"` // of Marker
	// Tampered says that something other than a gateway has written to this generation.
	Tampered bool `json:"tampered,omitempty"`
}

func positionAt(m marker) position { return position{Marker: m, Revision: m.revision} }

// localCopy keeps the records and their position on disk. It is written behind the
// feed, so it is always a state that etcd had, but after a crash not the last.
type localCopy struct {
	file *boltstore.Store

	// writing is held while the file is written. The feed takes it only to rewrite.
	writing sync.Mutex

	mu sync.Mutex
	// pending has one value for each key, so the namespace's size bounds it.
	pending map[string][]byte
	note    []byte // nil if the file is up to date
	failure error  // of the last write
}

// openCopy sets a damaged file aside, since etcd can fill a new one.
func openCopy(ctx context.Context, path string, log *zap.Logger) (*localCopy, position, error) {
	file, at, err := readCopy(ctx, path)
	if errors.Is(err, store.ErrDamaged) {
		aside := path + ".damaged"
		if _, taken := os.Lstat(aside); taken == nil {
			aside += time.Now().UTC().Format(".20060102T150405.000Z")
		}
		log.Warn("setting the local copy aside", zap.String("as", aside), zap.Error(err))
		if err = os.Rename(path, aside); err == nil {
			file, at, err = readCopy(ctx, path)
		}
	}
	return &localCopy{file: file, pending: map[string][]byte{}}, at, err
}

func readCopy(ctx context.Context, path string) (*boltstore.Store, position, error) {
	var at position
	file, err := boltstore.Open(path)
	if err != nil {
		return nil, at, err
	}
	note, err := file.Note()
	if err == nil && note != nil {
		err = json.Unmarshal(note, &at)
	}
	if err == nil {
		err = file.Snapshot(ctx, func(records store.Records) error {
			for _, err := range records {
				if err != nil {
					return err
				}
				if note == nil {
					return fmt.Errorf("%w: it does not say where its records are from", store.ErrDamaged)
				}
			}
			return nil
		})
	}
	if err != nil {
		return nil, at, errors.Join(fmt.Errorf("%s: %w", path, err), file.Close())
	}
	return file, at, nil
}

// add queues records, whose values it keeps, and the position that they lead to.
func (c *localCopy) add(records []store.Record, at position) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, r := range records {
		c.pending[string(r.Key)] = r.Value
	}
	c.note = encode(at)
}

func (c *localCopy) get(ctx context.Context, key []byte) ([]byte, error) {
	c.writing.Lock() // or the value could be on its way between the two
	defer c.writing.Unlock()
	c.mu.Lock()
	value, queued := c.pending[string(key)]
	c.mu.Unlock()
	if queued {
		return append([]byte(nil), value...), nil
	}
	return c.file.Get(ctx, key)
}

func (c *localCopy) take() (pending map[string][]byte, note []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	pending, note = c.pending, c.note
	c.pending, c.note = map[string][]byte{}, nil
	return pending, note
}

// flush writes what is queued. After a failure it stays queued.
func (c *localCopy) flush() error {
	c.writing.Lock()
	defer c.writing.Unlock()
	pending, note := c.take()
	if note == nil {
		return nil
	}
	records := make([]store.Record, 0, len(pending))
	for key, value := range pending {
		records = append(records, store.Record{Key: []byte(key), Value: value})
	}
	slices.SortFunc(records, store.ByKey)
	err := c.file.Write(records, note)

	c.mu.Lock()
	defer c.mu.Unlock()
	if c.failure = err; err != nil {
		maps.Copy(pending, c.pending)
		if c.pending = pending; c.note == nil {
			c.note = note
		}
	}
	return err
}

// rewrite replaces the copy, if accept takes the new content.
func (c *localCopy) rewrite(ctx context.Context, content store.Records, at position, accept func(store.Records) error) error {
	c.writing.Lock()
	defer c.writing.Unlock()
	if err := c.file.Rewrite(ctx, content, encode(at), accept); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.pending, c.note, c.failure = map[string][]byte{}, nil, nil
	return nil
}

func (c *localCopy) problem() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return cmp.Or(c.file.Problem(), c.failure)
}
