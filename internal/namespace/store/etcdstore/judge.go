package etcdstore

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/fedgate/fedgate/internal/namespace/store"
)

// glanceRecords is how many records Config.Glance needs.
const glanceRecords = 3

// verdict is how the feed gets from what it has to what etcd holds.
type verdict int

const (
	replay verdict = iota // the changes in between
	reload
)

// judge decides whether etcd, which is at latest, accounts for all that we have. That must be
// proved: by etcd's own past, or by the content's lineage. Anything else is a divergence.
func (f *feed) judge(ctx context.Context, m *member, latest marker, revision int64) (verdict, error) {
	v := f.look()
	ours := v.at.Marker
	switch {
	case latest.isZero() && ours.isZero():
		first := f.keys.data(0)
		reply, err := m.scan(ctx, askTimeout, &pb.RangeRequest{Key: first, RangeEnd: end(first), Revision: revision, CountOnly: true})
		if err != nil {
			return 0, m.explain(err)
		} else if reply.Count > 0 {
			return 0, diverged("etcd has keys under %q, but not %q", first, f.keys.current())
		}
		return replay, nil
	case latest.isZero():
		if v.at.Tampered { // those were the deletions of a wipe, which a snapshot can undo
			v.at.Tampered = false
			f.move(v.at, nil)
		}
		wiped := divergence{error: fmt.Errorf("etcd has no namespace under %q", f.keys)}
		if !f.isUnused(ctx) {
			wiped.claim = m
		} else if !f.loaded {
			return reload, nil
		}
		return 0, wiped
	case ours.isZero(), v.yield == latest.series():
		return reload, nil
	case v.at.Tampered && latest.series() == ours.series():
		return 0, diverged("something other than a gateway has changed the keys under %q", f.keys.allData())
	case latest.Token == ours.Token:
		return replay, nil
	case f.compared == [2]string{ours.Token, latest.Token}: // a comparison has etcd walk all records
		if f.difference.claim != nil {
			f.difference.claim = m
		}
		return 0, f.difference
	}
	then, err := f.markerAt(ctx, m, v.at.Revision)
	switch {
	case err != nil:
		return 0, err
	case then.Token != ours.Token, then.created != latest.created, !latest.reached(ours):
		// That etcd once had our state proves nothing if its keys were deleted or overwritten since.
	case latest.Generation == ours.Generation && latest.Serial-ours.Serial <= maxReplay:
		return replay, nil
	default:
		return reload, nil
	}
	err = f.compare(ctx, m, latest, revision)
	if d, ok := errors.AsType[divergence](err); ok {
		f.difference, f.compared = d, [2]string{ours.Token, latest.Token}
	}
	return reload, err
}

// markerAt returns the marker of a revision, or the zero one if etcd has none, or no longer knows.
func (f *feed) markerAt(ctx context.Context, m *member, revision int64) (marker, error) {
	reply, err := m.get(ctx, f.keys.current(), revision)
	if err != nil && !is(err, rpctypes.ErrCompacted) && !is(err, rpctypes.ErrFutureRev) {
		return marker{}, m.explain(err)
	}
	then, _ := markerIn(reply)
	return then, nil
}

// descends reports whether the markers that etcd remembers lead back from later to ours. They
// often do where our own revision is compacted, which is as old as our last change.
func (f *feed) descends(ctx context.Context, m *member, later, ours marker) (_ bool, err error) {
	for range maxReplay {
		if later.Previous == ours.Token || later.Serial <= ours.Serial {
			break
		}
		previous := later.Previous
		if later, err = f.markerAt(ctx, m, later.revision-1); err != nil || later.Token != previous {
			return false, err
		}
	}
	return later.Previous == ours.Token, nil
}

// compare returns nil if the content, or the last of etcd's past, shows that we may take etcd's.
func (f *feed) compare(ctx context.Context, m *member, latest marker, revision int64) error {
	var lost error
	theirs, err := f.cfg.Glance(f.content(ctx, m, latest, revision, glanceRecords, &lost))
	if lost != nil {
		return lost
	} else if err != nil {
		return diverged("cannot load what etcd holds: %w", err)
	}
	head, err := m.get(ctx, f.keys.record(latest.Generation, []byte(f.cfg.Head)), revision)
	if err != nil {
		return m.explain(err)
	} else if f.cfg.Covers(valueIn(head), f.head) || f.isUnused(ctx) {
		return nil
	}
	ours := f.look().at.Marker
	switch descends, err := f.descends(ctx, m, latest, ours); {
	case descends, err != nil:
		return err
	case theirs.Unused:
		return divergence{fmt.Errorf("etcd has lost namespace %q, and has a new, empty one under %q", ours.namespace(), f.keys), m}
	case latest.namespace() != ours.namespace():
		return diverged("etcd has namespace %q under %q, and this gateway has %q", latest.namespace(), f.keys, ours.namespace())
	}
	return divergence{errors.New("etcd lacks changes that this gateway has, or cannot prove that it has them, as if it was restored from an old snapshot or backup"), m}
}

// isUnused reports whether our content is known to be worth nothing.
func (f *feed) isUnused(ctx context.Context) bool {
	var ours Identity
	return f.copy.flush() == nil && f.copy.file.Snapshot(ctx, func(records store.Records) (err error) {
		ours, err = f.cfg.Glance(records)
		return err
	}) == nil && ours.Unused
}

// content yields what etcd holds at one revision. If etcd fails, it sets lost too.
func (s *Store) content(ctx context.Context, m *member, latest marker, revision, pageSize int64, lost *error) store.Records {
	return func(yield func(store.Record, error) bool) {
		if *lost = s.pages(ctx, m, latest, revision, pageSize, yield); *lost != nil {
			yield(store.Record{}, *lost)
		}
	}
}

func (s *Store) pages(ctx context.Context, m *member, latest marker, revision, limit int64, yield func(store.Record, error) bool) error {
	prefix := s.keys.record(latest.Generation, nil)
	request := &pb.RangeRequest{Key: prefix, RangeEnd: end(prefix), Revision: revision, Limit: limit}
	for {
		page, err := m.scan(ctx, bulkTimeout, request)
		switch {
		case status.Code(err) == codes.ResourceExhausted && request.Limit > 1:
			request.Limit = (request.Limit + 3) / 4
			continue
		case is(err, rpctypes.ErrCompacted):
			return errAgain
		case err != nil:
			return m.explain(err)
		}
		for _, kv := range page.Kvs {
			if !yield(store.Record{Key: bytes.TrimPrefix(kv.Key, prefix), Value: kv.Value}, nil) {
				return nil
			}
		}
		if !page.More || len(page.Kvs) == 0 {
			return nil
		}
		request.Key = append(slices.Clone(page.Kvs[len(page.Kvs)-1].Key), 0)
	}
}
