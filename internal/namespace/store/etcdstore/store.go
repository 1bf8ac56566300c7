// Package etcdstore keeps a store in etcd, for a group of gateways, with a local copy
// from which a gateway can start while etcd is away.
//
// One goroutine, the feed, picks a member, decides whether what etcd holds continues
// what this gateway has, and follows it. Commits go through the feed's member, and
// return when the feed has seen them.
package etcdstore

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/namespace/store"
)

const (
	// patience is how long a start or a change waits for a quorum: enough for an
	// election, and for the move to another member.
	patience = 5 * time.Second
	// The local copy trails the feed by minTrail, or by up to maxTrail while writing it
	// would take more than a tenth of the time: one large write costs less than many.
	minTrail = 200 * time.Millisecond
	maxTrail = 3 * time.Second
)

// Config is what Open needs.
type Config struct {
	// Members holds the HOST:PORT of each etcd server.
	Members []string
	// TLS is nil for plain connections.
	TLS *tls.Config
	// User is empty for no login. Password is called for each one.
	User     string
	Password func() (string, error)
	// Prefix starts every key. A slash is added if it does not end with one.
	Prefix string
	// Name is this gateway's name in Group. Instance tells it from namesakes, and is
	// the same after a restart.
	Name, Instance string
	// Copy is the path of the local copy.
	Copy string
	// MustCatchUp makes Follow fail where it would load the local copy alone.
	MustCatchUp bool
	// Format is the newest format of the records that this gateway can follow.
	Format uint32
	// Glance says what content is, from its first glanceRecords records. The first, of the key
	// Head, is rewritten by every change.
	Glance func(store.Records) (Identity, error)
	Head   string
	// Covers reports whether one value of Head proves that its content accounts for another's.
	Covers func(later, earlier []byte) bool
	Logger *zap.Logger
}

// Identity is what Config.Glance finds.
type Identity struct {
	ID string
	// Unused content may be dropped at any time.
	Unused bool
}

// State is how a store stands to etcd.
type State string

// The states. In all but Current, changes fail.
const (
	// Current means that the store follows etcd.
	Current State = "current"
	// CatchingUp means that it has reached etcd, and is reading what it missed.
	CatchingUp State = "catching-up"
	// CutOff means that it has lost etcd's quorum.
	CutOff State = "cut-off"
	// LocalCopy means that it has not followed etcd since it started.
	LocalCopy State = "local-copy"
	// Diverged means that what etcd holds does not continue what the store has.
	Diverged State = "diverged"
)

// divergence is the reason for the state Diverged.
type divergence struct {
	error
	// claim is the member through which to dispute what etcd holds, if that may be an older state of ours.
	claim *member
}

func diverged(format string, args ...any) error {
	return divergence{error: fmt.Errorf(format, args...)}
}

func (d divergence) Unwrap() error { return d.error }

func isDivergence(err error) bool {
	_, ok := errors.AsType[divergence](err)
	return ok
}

// Store is a store.Store in etcd.
type Store struct {
	// HadCopy says that Open found a local copy with content.
	HadCopy bool

	cfg     Config
	log     *zap.Logger
	keys    layout
	cluster cluster
	copy    *localCopy

	life    context.Context // from Follow to Close
	stop    context.CancelFunc
	workers sync.WaitGroup
	// turn admits one Commit or Replace at a time.
	turn chan struct{}

	mu   sync.Mutex
	view view
}

// view is what the feed shares. Only the feed changes it, but for awaited, landed, yield, full and disputes.
type view struct {
	state   State
	problem error     // nil in the states Current and CatchingUp
	since   time.Time // of the last move into or out of Current
	link    *link     // nil unless the state is Current
	at      position
	// loads counts the times that the feed has skipped changes by loading everything.
	loads int
	// awaited is the token of the commit under way, and landed says that the feed saw it.
	awaited string
	landed  bool
	// claim is set in the state Diverged if what etcd holds may be an older state of ours.
	claim *member
	// yield lets the feed take what etcd holds of this series, whatever that loses.
	yield series
	// full and disputes are as the announcer last found them.
	full     bool
	disputes []string
	// changed is closed when this view is out of date.
	changed chan struct{}
}

// link is the member that the feed follows. Its context ends when the feed leaves it.
type link struct {
	*member
	ctx context.Context
}

// Open opens the local copy. It does not wait for etcd.
func Open(ctx context.Context, cfg Config) (*Store, error) {
	if cfg.Logger == nil {
		cfg.Logger = zap.NewNop()
	}
	s := &Store{
		cfg: cfg, log: cfg.Logger, keys: layout(strings.TrimSuffix(cfg.Prefix, "/") + "/"),
		stop: func() {}, turn: make(chan struct{}, 1),
		view: view{state: CatchingUp, since: time.Now(), changed: make(chan struct{})},
	}
	var err error
	if s.cluster, err = dial(cfg); err != nil {
		return nil, err
	}
	if s.copy, s.view.at, err = openCopy(ctx, cfg.Copy, s.log); err != nil {
		s.cluster.close()
		return nil, err
	}
	s.HadCopy = !s.view.at.Marker.isZero()
	return s, nil
}

// Follow implements store.Store. It returns when f has caught up with etcd, or,
// failing that, has been loaded from the local copy.
func (s *Store) Follow(ctx context.Context, f store.Follower) error {
	life, stop := context.WithCancel(context.WithoutCancel(ctx))
	s.life, s.stop = life, stop
	ready := make(chan error, 1)
	s.workers.Go(func() { (&feed{Store: s, follower: f, ready: ready}).run(life) })
	s.workers.Go(func() { s.keepCopy(life) })
	s.workers.Go(func() { s.announce(life) })
	select {
	case err := <-ready:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *Store) keepCopy(ctx context.Context) {
	for wait, failing := minTrail, false; pause(ctx, wait); {
		began := time.Now()
		err := s.copy.flush()
		if err != nil && !failing {
			s.log.Error("cannot write the local copy; it stays as it was", zap.Error(err))
		}
		wait = min(max(10*time.Since(began), minTrail), maxTrail)
		if failing = err != nil; failing {
			wait = maxTrail
		}
	}
}

// Snapshot implements store.Store. It has every change made before the call if the
// state is Current, and otherwise what the follower has.
func (s *Store) Snapshot(ctx context.Context, read func(store.Records) error) error {
	if s.look().link != nil {
		s.catchUp(ctx)
	}
	if err := s.copy.flush(); err != nil {
		return fmt.Errorf("writing the local copy: %w", err)
	}
	return s.copy.file.Snapshot(ctx, read)
}

// Get implements store.Store.
func (s *Store) Get(ctx context.Context, key []byte) ([]byte, error) { return s.copy.get(ctx, key) }

// Problem implements store.Store. Standing tells the rest.
func (s *Store) Problem() error {
	if v := s.look(); v.full && v.link != nil {
		return errFull
	}
	return nil
}

// catchUp waits until the feed has all that etcd has now, or has noticed that it cannot.
func (s *Store) catchUp(ctx context.Context) {
	_, reply, err := s.cluster.reach(ctx, s.keys.current())
	latest, _ := markerIn(reply)
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	s.await(ctx, func(v view) bool { return v.problem != nil || err == nil && v.at.Marker.reached(latest) })
}

// Close implements store.Store.
func (s *Store) Close() error {
	s.stop()
	s.workers.Wait()
	s.cluster.close()
	return errors.Join(s.copy.flush(), s.copy.file.Close())
}

func (s *Store) look() view {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.view
}

func (s *Store) change(edit func(*view)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	edit(&s.view)
	close(s.view.changed)
	s.view.changed = make(chan struct{})
}

// await returns the first view that is good, or the last one if ctx ends.
func (s *Store) await(ctx context.Context, good func(view) bool) (v view, ok bool) {
	for v = s.look(); !good(v); v = s.look() {
		select {
		case <-v.changed:
		case <-ctx.Done():
			return v, false
		}
	}
	return v, true
}
