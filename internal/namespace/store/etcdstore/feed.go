package etcdstore

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/namespace/store"
)

const (
	// checkEvery is how often the feed asks whether its member still has a quorum,
	// which a silent watch does not show.
	checkEvery = 500 * time.Millisecond
	// stallLimit is how long a watch may stay silent when there is something to tell.
	stallLimit = 10 * time.Second
	// maxReplay is the most changes that are replayed; after more, all is loaded anew.
	maxReplay = 10_000
	// pageRecords is the size of a page of a load. etcd 3.4 walks the rest of the
	// range for each page, so they are large.
	pageRecords = 40_000
	// startContacts is how many members may fail a start that is catching up, before
	// the time spent on them counts against its patience.
	startContacts = 3
	// reloadPause spaces out the attempts to load content that was refused.
	reloadPause = 30 * time.Second
)

// errAgain ends a watch after which etcd must be looked at afresh.
var errAgain = errors.New("etcd's history does not go on from here")

// feed is the state of the goroutine that keeps the follower up to date.
type feed struct {
	*Store
	follower store.Follower
	ready    chan<- error // nil once Follow has its answer
	// loaded says that the follower has been loaded, and spoilt that it may differ
	// from the position since.
	loaded, spoilt bool
	head           []byte // the value of Config.Head at our position
	followed       bool   // the state has been Current
	contacts       int    // how often a member has been reached

	// The last load that failed for a reason other than etcd's absence.
	refusal           error
	refusedAt         time.Time
	refusedGeneration uint64

	// The last comparison that found a divergence, and the tokens of its two sides.
	difference divergence
	compared   [2]string
}

func (f *feed) run(ctx context.Context) {
	f.head, _ = f.copy.get(ctx, []byte(f.cfg.Head)) // without it, nothing can be proved
	for began := time.Now(); ; {
		before := f.contacts
		err := f.follow(ctx)
		if ctx.Err() != nil {
			return
		}
		if f.contacts > before && f.contacts <= startContacts {
			began = time.Now()
		}
		f.leave(err)
		if f.ready != nil && !errors.Is(err, errAgain) && (isDivergence(err) || time.Since(began) > patience) {
			if err := f.startAlone(ctx, err); f.answer(err) != nil {
				return
			}
		}
		wait := retryPause
		if isDivergence(err) {
			wait = checkEvery
		}
		pause(ctx, wait)
	}
}

func (f *feed) answer(err error) error {
	if f.ready != nil {
		f.ready <- err
		f.ready = nil
	}
	return err
}

func (f *feed) startAlone(ctx context.Context, cause error) error {
	switch {
	case f.look().at.Marker.isZero():
		return fmt.Errorf("%w, and there is no local copy to start from: %w", store.ErrUnavailable, cause)
	case f.cfg.MustCatchUp:
		return fmt.Errorf("%w, and starting from the local copy is turned off: %w", store.ErrUnavailable, cause)
	}
	if err := f.loadCopy(ctx); err != nil {
		return err
	}
	f.log.Warn("starting from the local copy, which may be out of date", zap.Error(cause))
	return nil
}

// copyIsLost reports whether something has removed or damaged the local copy, and it is time to try for a new one.
func (f *feed) copyIsLost() bool {
	return errors.Is(f.copy.problem(), store.ErrDamaged) && time.Since(f.refusedAt) > reloadPause
}

func (f *feed) loadCopy(ctx context.Context) error {
	if f.loaded {
		return nil
	}
	err := f.copy.file.Snapshot(ctx, f.follower.Load)
	f.loaded, f.spoilt = err == nil, err != nil
	return err
}

// leave records why the feed has stopped following.
func (f *feed) leave(cause error) {
	state := CutOff
	switch {
	case errors.Is(cause, errAgain):
		state, cause = CatchingUp, nil
	case isDivergence(cause):
		state = Diverged
	case !f.followed:
		state = LocalCopy
	}
	old := f.enter(state, cause, nil)
	switch {
	case state == Diverged && (old.state != state || old.problem.Error() != cause.Error()):
		f.log.Error("not following etcd: serving the namespace as it was, and refusing changes", zap.Error(cause))
	case state == CutOff && old.state != state:
		f.log.Warn("cut off from etcd: serving the namespace from memory", zap.Error(cause))
	}
}

func (f *feed) enter(state State, problem error, l *link) (old view) {
	f.change(func(v *view) {
		if old = *v; (old.state == Current) != (state == Current) {
			v.since = time.Now()
		}
		d, _ := errors.AsType[divergence](problem)
		v.state, v.problem, v.link, v.claim = state, problem, l, d.claim
	})
	return old
}

// move records that the follower is at a position.
func (f *feed) move(at position, records []store.Record) {
	if i := slices.IndexFunc(records, func(r store.Record) bool { return string(r.Key) == f.cfg.Head }); i >= 0 {
		f.head = records[i].Value
	}
	f.copy.add(records, at)
	f.change(func(v *view) {
		v.at = at
		v.landed = v.landed || at.Marker.Token == v.awaited
	})
}

// follow follows one member for as long as it can.
func (f *feed) follow(ctx context.Context) error {
	m, reply, err := f.cluster.reach(ctx, f.keys.current())
	if err != nil {
		return err
	}
	f.contacts++
	latest, err := markerIn(reply)
	if err != nil {
		return err
	}
	revision := reply.GetHeader().GetRevision()
	verdict, err := f.judge(ctx, m, latest, revision)
	if err != nil {
		return err
	}
	if verdict == replay && !f.spoilt && !f.copyIsLost() && f.loadCopy(ctx) == nil {
		if at := f.look().at; at.Marker.Token != latest.Token {
			revision = at.Revision
		} else {
			at = positionAt(latest) // the revision differs if the keys were copied to a new cluster
			f.move(at, nil)
		}
	} else if err := f.download(ctx, m, latest, revision); err != nil {
		return err
	}

	ctx, cancel := context.WithCancelCause(ctx)
	var checker sync.WaitGroup
	checker.Go(func() { cancel(f.check(ctx, m)) })
	cancel(f.watch(ctx, m, revision, latest))
	checker.Wait()
	return context.Cause(ctx)
}

// download loads all records at one revision. They go to the disk first and to the
// follower from there, so that the garbage of the transfer does not add to its peak.
func (f *feed) download(ctx context.Context, m *member, latest marker, revision int64) error {
	if f.refusal != nil && f.refusedGeneration == latest.Generation && time.Since(f.refusedAt) < reloadPause {
		return f.refusal
	}
	f.enter(CatchingUp, nil, nil)
	var (
		lost error
		head []byte
	)
	content := func(yield func(store.Record, error) bool) {
		for r, err := range f.content(ctx, m, latest, revision, pageRecords, &lost) {
			if string(r.Key) == f.cfg.Head {
				head = r.Value
			}
			if !yield(r, err) {
				return
			}
		}
	}
	err := f.copy.rewrite(ctx, content, positionAt(latest), func(records store.Records) error {
		if found, err := f.cfg.Glance(records); err != nil || found.ID != latest.namespace() {
			return cmp.Or(err, fmt.Errorf("the records of namespace %q are missing", latest.namespace()))
		}
		err := f.follower.Load(records)
		f.spoilt = f.spoilt || err == nil // until the file is in place too
		return err
	})
	switch {
	case lost != nil && !isDivergence(lost):
		return lost
	case err != nil:
		f.refusal, f.refusedAt, f.refusedGeneration = diverged("cannot load what etcd holds: %w", err), time.Now(), latest.Generation
		return f.refusal
	}
	f.loaded, f.spoilt, f.refusal, f.head = true, false, nil, head
	f.change(func(v *view) {
		v.at = positionAt(latest)
		v.landed = v.landed || latest.Token == v.awaited
		v.yield = series{}
		v.loads++
	})
	return nil
}

// watch applies the changes after a revision. The state is Current from latest on.
func (f *feed) watch(ctx context.Context, m *member, after int64, latest marker) error {
	stream, err := pb.NewWatchClient(m.conn).Watch(withLeader(ctx))
	if err != nil {
		return m.explain(err)
	}
	// The watch starts one revision early: etcd 3.4 drops the deletions of the very
	// revision at which it was compacted, and yet lets a watch start there.
	prefix := f.keys.data(latest.Generation)
	_ = stream.Send(&pb.WatchRequest{RequestUnion: &pb.WatchRequest_CreateRequest{CreateRequest: &pb.WatchCreateRequest{
		Key: prefix, RangeEnd: end(prefix), StartRevision: after, Fragment: true,
	}}}) // Recv reports a failure
	var events []*mvccpb.Event // of one revision
	for {
		reply, err := stream.Recv()
		switch {
		case err != nil:
			return m.explain(err)
		case reply.CompactRevision != 0:
			return errAgain
		case reply.Canceled:
			return fmt.Errorf("%s ended the watch: %s", m.address, reply.CancelReason)
		}
		for _, e := range reply.Events {
			if len(events) > 0 && events[0].Kv.ModRevision != e.GetKv().GetModRevision() {
				if err := f.apply(events); err != nil {
					return err
				}
				events = nil
			}
			if e.GetKv().GetModRevision() > after {
				events = append(events, e)
			}
		}
		if len(events) > 0 && !reply.Fragment {
			if err := f.apply(events); err != nil {
				return err
			}
			events = nil
		}
		if v := f.look(); v.link == nil && v.at.Marker.reached(latest) {
			f.followed = true
			f.enter(Current, nil, &link{m, ctx})
			f.log.Info("following etcd", zap.String("member", m.address), zap.Uint64("changes", v.at.Marker.Serial))
			_ = f.answer(nil)
		}
	}
}

// apply passes on the events of one revision, if they are the next commit.
func (f *feed) apply(events []*mvccpb.Event) error {
	at := f.look().at
	commit, prefix := f.keys.commit(at.Marker.Generation), f.keys.record(at.Marker.Generation, nil)
	var next marker
	records := make([]store.Record, 0, len(events))
	for _, e := range events {
		if key, ok := bytes.CutPrefix(e.Kv.Key, prefix); ok {
			records = append(records, store.Record{Key: key, Value: e.Kv.Value})
		} else if bytes.Equal(e.Kv.Key, commit) {
			var err error
			if next, err = decodeMarker(e.Kv); err != nil {
				next = marker{}
			}
		}
	}
	switch {
	case next.isZero() && len(records) == 0:
		return nil
	case next.isZero():
		at.Tampered = true
		f.move(at, nil)
		return errAgain
	case next.Generation != at.Marker.Generation || next.Previous != at.Marker.Token:
		return errAgain
	}
	if err := f.follower.Apply(records); err != nil {
		f.spoilt = true
		return diverged("cannot apply a change from etcd: %w", err)
	}
	f.move(positionAt(next), records)
	return nil
}

// check returns when m has lost its quorum, the watch does not keep up with it, or the local
// copy must be fetched again.
func (f *feed) check(ctx context.Context, m *member) error {
	for progress, last := time.Now(), ""; pause(ctx, checkEvery); {
		ours := f.look().at.Marker
		reply, err := m.get(ctx, f.keys.current(), 0)
		if err != nil {
			return m.explain(err)
		}
		latest, err := markerIn(reply)
		if ours.Token != last || latest.Token == ours.Token {
			progress, last = time.Now(), ours.Token
		}
		behind := latest.Generation == ours.Generation && latest.Serial > ours.Serial
		if err != nil || f.copyIsLost() || latest.Token != ours.Token && (!behind || time.Since(progress) > stallLimit) {
			return errAgain
		}
	}
	return ctx.Err()
}
