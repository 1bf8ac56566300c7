package etcdstore

import (
	"context"
	"fmt"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"github.com/fedgate/fedgate/internal/namespace/store"
)

// Version names one state of what etcd holds. Versions can be compared for equality.
type Version struct {
	series series
	token  string
}

// Theirs calls read with what etcd holds now, whatever this gateway has, and with its Version.
func (s *Store) Theirs(ctx context.Context, read func(Version, store.Records) error) error {
	m, reply, err := s.cluster.reach(ctx, s.keys.current())
	if err != nil {
		return fmt.Errorf("%w: %w", store.ErrUnavailable, err)
	}
	latest, err := markerIn(reply)
	if err != nil {
		return err
	}
	return read(Version{latest.series(), latest.Token}, s.content(ctx, m, latest, reply.GetHeader().GetRevision(), pageRecords, new(error)))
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

// Yield gives up what this gateway has for what Theirs found, with the changes made to that since,
// and waits until it follows etcd.
func (s *Store) Yield(ctx context.Context, to Version) error {
	s.change(func(v *view) { v.yield = to.series })
	defer s.change(func(v *view) { v.yield = series{} }) // or it could excuse a later loss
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
