package etcdstore

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"github.com/fedgate/fedgate/internal/namespace/store"
)

const (
	// commitTimeout bounds a commit whose caller sets no limit.
	commitTimeout = 30 * time.Second
	// disputePatience is how long a gateway may take to withdraw a dispute that has been settled.
	disputePatience = 3 * time.Second
)

// Commit implements store.Store.
//
// When a request gets no answer, it is sent again. Both are conditional on the same
// marker, so one at most takes effect, and the feed tells by the token whether one did.
func (s *Store) Commit(ctx context.Context, b store.Batch) error {
	if err := errors.Join(b.Check(), ctx.Err()); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, commitTimeout)
	defer cancel()
	if err := s.takeTurn(ctx); err != nil {
		return err
	}
	defer s.endTurn()
	token := marker{}.next().Token
	s.change(func(v *view) { v.awaited, v.landed = token, false })

	doubt, loads := false, 0 // a request may have taken effect; view.loads when it was sent
	for began := time.Now(); ; {
		v, err := s.linked(ctx)
		switch {
		case v.landed:
			return nil
		case err != nil:
			return err
		case doubt && v.loads != loads:
			return fmt.Errorf("%w: etcd did not confirm the change", store.ErrUnavailable)
		}
		loads = v.loads
		next := v.at.Marker.next()
		next.Token = token
		reply, err := s.send(ctx, v, b, next)
		if err != nil {
			if refusal := v.link.refusal(err); refusal != nil && !doubt {
				return refusal
			}
			doubt = len(b.Then) > 0
			pause(ctx, retryPause)
			continue
		}
		switch {
		case reply.Succeeded && len(b.Then) == 0:
			return nil
		case reply.Succeeded:
			return s.arrive(ctx, next)
		}
		now, err := s.learn(ctx, v, reply)
		disputes := disputesIn(reply.Responses[2].GetResponseRange())
		switch {
		case now.landed:
			return nil
		case err != nil:
			return err
		case now.link != v.link: // the answer may be from another history, so ask again
		case !bytes.Equal(valueIn(reply.Responses[1].GetResponseRange()), b.If.Value):
			return store.ErrConflict
		case len(disputes) > 0 && time.Since(began) > disputePatience:
			return disputed(disputes)
		case len(disputes) > 0:
			pause(ctx, retryPause)
		}
	}
}

func (s *Store) takeTurn(ctx context.Context) error {
	select {
	case s.turn <- struct{}{}:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("%w: waiting for earlier changes: %w", store.ErrUnavailable, ctx.Err())
	}
}

func (s *Store) endTurn() { <-s.turn }

// linked waits for the state Current, unless etcd has been away for too long already.
func (s *Store) linked(ctx context.Context) (view, error) {
	for {
		v := s.look()
		var giveUp <-chan time.Time
		switch left := patience - time.Since(v.since); {
		case ctx.Err() != nil, v.state == Diverged, v.problem != nil && left <= 0:
			return v, v.unavailable()
		case v.link != nil && v.link.ctx.Err() == nil:
			return v, nil
		case v.problem != nil:
			giveUp = time.After(left)
		}
		select {
		case <-v.changed:
		case <-giveUp:
		case <-ctx.Done():
		}
	}
}

func (v view) unavailable() error {
	switch {
	case v.state == Diverged:
		return fmt.Errorf("%w: this gateway has stopped following it, since %w (see `fedgate status`)", store.ErrUnavailable, v.problem)
	case v.problem != nil:
		return fmt.Errorf("%w: %w", store.ErrUnavailable, v.problem)
	case v.state == CatchingUp:
		return fmt.Errorf("%w: this gateway is catching up with etcd", store.ErrUnavailable)
	}
	return fmt.Errorf("%w: etcd did not answer in time", store.ErrUnavailable)
}

func (s *Store) send(ctx context.Context, v view, b store.Batch, next marker) (*pb.TxnResponse, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(v.link.ctx, cancel)()

	key := s.keys.record(next.Generation, b.If.Key)
	request := &pb.TxnRequest{
		Compare: []*pb.Compare{s.keys.isAt(v.at.Marker), holds(key, b.If.Value)},
		Failure: []*pb.RequestOp{get(s.keys.current(), nil), get(key, nil), s.keys.getDisputes()},
	}
	if len(b.Then) > 0 {
		request.Compare = append(request.Compare, s.keys.undisputed())
		if v.at.Marker.isZero() {
			next.Namespaces = []string{s.identify(b.Then)}
		}
		request.Success = append(s.keys.advance(next.Generation, next), s.keys.writes(next.Generation, b.Then)...)
	}
	reply, err := v.link.txn(ctx, askTimeout, request)
	if err == nil && !reply.Succeeded && len(reply.Responses) != len(request.Failure) {
		err = errors.New("an answer is missing")
	}
	return reply, err
}

// identify returns the id of the content that begins with records.
func (s *Store) identify(records []store.Record) string {
	found, _ := s.cfg.Glance(func(yield func(store.Record, error) bool) { // the follower will refuse what is wrong
		for _, r := range slices.SortedFunc(slices.Values(records), store.ByKey) {
			if !yield(r, nil) {
				return
			}
		}
	})
	return found.ID
}

func disputed(names []string) error {
	return fmt.Errorf("%w: %s may have changes that etcd has lost; `fedgate status` there says how to go on", store.ErrDisputed, strings.Join(names, " and "))
}

// learn waits until the feed has what made a request fail, or has left its member.
func (s *Store) learn(ctx context.Context, sent view, reply *pb.TxnResponse) (view, error) {
	latest, err := markerIn(reply.Responses[0].GetResponseRange())
	continues := err == nil && (latest.Token == sent.at.Marker.Token || !sent.at.Marker.reached(latest))
	v, ok := s.await(ctx, func(v view) bool { return v.link != sent.link || continues && v.at.Marker.reached(latest) })
	if !ok {
		return v, v.unavailable()
	}
	return v, nil
}

// arrive waits until the follower has a change that etcd has confirmed.
func (s *Store) arrive(ctx context.Context, change marker) error {
	v, _ := s.await(ctx, func(v view) bool { return v.at.Marker.reached(change) || v.state == Diverged })
	if !v.at.Marker.reached(change) {
		return fmt.Errorf("etcd has the change, but this gateway does not yet: %w", v.unavailable())
	}
	return nil
}
