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
	case latest.isZero() && !f.loaded && f.isUnused(ctx):
		return reload, nil
	case latest.isZero():
		if v.at.Tampered { // those were the deletions of a wipe, which a snapshot can undo
			v.at.Tampered = false
			f.move(v.at, nil)
		}
		return 0, divergence{fmt.Errorf("etcd has no namespace under %q", f.keys), m}
	case ours.isZero(), v.yield == latest.Token:
		return reload, nil
	case v.at.Tampered && latest.Generation == ours.Generation && latest.namespace() == ours.namespace():
		return 0, diverged("something other than a gateway has changed the keys under %q", f.keys.allData())
	case latest.Token == ours.Token:
		return replay, nil
	}
	reply, err := m.get(ctx, f.keys.current(), v.at.Revision)
	switch then, _ := markerIn(reply); {
	case then.Token == ours.Token && latest.Generation == ours.Generation && latest.Serial-ours.Serial <= maxReplay:
		return replay, nil
	case then.Token == ours.Token:
		return reload, nil
	case err != nil && !is(err, rpctypes.ErrCompacted) && !is(err, rpctypes.ErrFutureRev):
		return 0, m.explain(err)
	}
	return reload, f.compare(ctx, m, latest, revision)
}

// compare returns nil if the content shows that we may take etcd's.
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
	}
	switch ours := f.look().at.Marker.namespace(); {
	case f.cfg.Covers(valueIn(head), f.head), f.isUnused(ctx):
		return nil
	case theirs.Unused:
		return divergence{fmt.Errorf("etcd has lost namespace %q, and has a new, empty one under %q", ours, f.keys), m}
	case latest.namespace() != ours:
		return diverged("etcd has namespace %q under %q, and this gateway has %q", latest.namespace(), f.keys, ours)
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

// Theirs calls read with what etcd holds now, whatever this gateway has, and with a token for Yield.
func (s *Store) Theirs(ctx context.Context, read func(token string, _ store.Records) error) error {
	m, reply, err := s.cluster.reach(ctx, s.keys.current())
	if err != nil {
		return fmt.Errorf("%w: %w", store.ErrUnavailable, err)
	}
	latest, err := markerIn(reply)
	if err != nil {
		return err
	}
	return read(latest.Token, s.content(ctx, m, latest, reply.GetHeader().GetRevision(), pageRecords, new(error)))
}

// Undisputed returns store.ErrDisputed if etcd is known to be disputed.
func (s *Store) Undisputed(ctx context.Context) error {
	if l := s.look().link; l != nil {
		reply, _ := l.txn(ctx, askTimeout, &pb.TxnRequest{Success: []*pb.RequestOp{s.keys.getDisputes()}})
		for _, r := range reply.GetResponses() {
			if names := disputesIn(r.GetResponseRange()); len(names) > 0 {
				return disputed(names)
			}
		}
	}
	return nil
}

// Yield gives up what this gateway has for what Theirs found, and waits until it follows etcd.
func (s *Store) Yield(ctx context.Context, token string) error {
	s.change(func(v *view) { v.yield = token })
	return s.awaitLoad(ctx, func(v view) bool { return v.link != nil })
}

// awaitLoad waits for the feed to load what etcd holds, or to fail at that.
func (s *Store) awaitLoad(ctx context.Context, done func(view) bool) error {
	ctx, cancel := context.WithTimeout(ctx, arriveTimeout)
	defer cancel()
	// For a moment the feed may still have a problem with what etcd held before.
	brief, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	s.await(brief, done)
	if v, _ := s.await(ctx, func(v view) bool { return done(v) || v.problem != nil }); !done(v) {
		return v.unavailable()
	}
	return nil
}
