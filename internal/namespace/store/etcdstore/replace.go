package etcdstore

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/namespace/store"
)

const (
	// sweepRecords is how many keys are deleted at once, during which etcd does nothing else.
	sweepRecords = 20_000
	// listRecords is how many are listed at once, since etcd 3.4 walks the rest of the range each
	// time. So many of the longest keys fit maxReplyBytes.
	listRecords = 6 * sweepRecords
	// arriveTimeout bounds the wait for the follower to load new content.
	arriveTimeout = 10 * time.Minute
)

// Replace implements store.Store. It writes the content as a new generation, which
// nobody reads, and then moves the marker to it.
func (s *Store) Replace(ctx context.Context, r store.Replacement) error {
	if err := s.takeTurn(ctx); err != nil {
		return err
	}
	defer s.endTurn()
	v, err := s.linked(ctx)
	overrule := r.Force && v.state == Diverged
	if err != nil && !overrule {
		return err
	}
	p := &replacer{Store: s}
	if err := p.claim(ctx, v.at.Marker); err != nil {
		return err
	}
	next, err := p.replace(ctx, r, v.at.Marker, overrule)
	if err == nil {
		if err = s.awaitLoad(ctx, func(v view) bool { return v.link != nil && v.at.Marker.reached(next) }); err != nil {
			err = fmt.Errorf("etcd has the new content, but this gateway does not yet: %w", err)
		}
	}
	p.tidy(ctx)
	return err
}

// replacer is one Replace. It has its own member, since the feed may have none.
type replacer struct {
	*Store
	member     *member
	generation uint64
	claimed    []byte // our value of the staging key
}

// do sends a request that is safe to repeat, until it gets an answer.
func (p *replacer) do(ctx context.Context, request *pb.TxnRequest) (reply *pb.TxnResponse, err error) {
	for deadline := time.Now().Add(bulkTimeout); ; {
		if p.member == nil {
			p.member, _, err = p.cluster.reach(ctx, p.keys.staging())
		}
		if m := p.member; m != nil {
			if reply, err = m.txn(ctx, bulkTimeout/3, request); err == nil {
				return reply, nil
			} else if refusal := m.refusal(err); refusal != nil {
				return nil, refusal
			}
			p.member, err = nil, m.explain(err)
		}
		if time.Now().After(deadline) || !pause(ctx, retryPause) {
			return nil, fmt.Errorf("%w: %w", store.ErrUnavailable, err)
		}
	}
}

// read returns what ranges find, at one revision.
func (p *replacer) read(ctx context.Context, ranges ...*pb.RequestOp) ([]*pb.RangeResponse, error) {
	reply, err := p.do(ctx, &pb.TxnRequest{Success: ranges})
	found := make([]*pb.RangeResponse, len(ranges))
	for i, r := range reply.GetResponses()[:min(len(ranges), len(reply.GetResponses()))] {
		found[i] = r.GetResponseRange()
	}
	return found, err
}

func (p *replacer) latest(ctx context.Context) (marker, error) {
	found, err := p.read(ctx, get(p.keys.current(), nil))
	if err != nil {
		return marker{}, err
	}
	return markerIn(found[0])
}

// claim takes a generation above all others, and so ends any Replace under way.
func (p *replacer) claim(ctx context.Context, ours marker) error {
	found, err := p.read(ctx, get(p.keys.current(), nil), get(p.keys.staging(), nil))
	if err != nil {
		return err
	}
	latest, err := markerIn(found[0])
	if err != nil {
		return err
	}
	before := valueIn(found[1])
	number, _, _ := bytes.Cut(before, []byte(" "))
	staged, _ := strconv.ParseUint(string(number), 10, 64)
	// The clock keeps it above generations that etcd has lost and other gateways have.
	p.generation = max(ours.Generation, latest.Generation, staged, uint64(time.Now().UnixMicro())) + 1
	p.claimed = fmt.Appendf(nil, "%d %s", p.generation, ours.next().Token)
	// If this fails, so does the first write under the claim.
	_, err = p.do(ctx, &pb.TxnRequest{
		Compare: []*pb.Compare{holds(p.keys.staging(), before)},
		Success: []*pb.RequestOp{put(p.keys.staging(), p.claimed, 0)},
	})
	return err
}

func (p *replacer) replace(ctx context.Context, r store.Replacement, ours marker, overrule bool) (next marker, err error) {
	latest, err := p.latest(ctx)
	if err != nil {
		return next, err
	}
	found, err := p.read(ctx, get(p.keys.record(latest.Generation, r.If.Key), nil), p.keys.getDisputes())
	if err != nil {
		return next, err
	}
	stored := valueIn(found[0])
	if !overrule && !bytes.Equal(stored, r.If.Value) {
		p.catchUp(ctx)
		return next, store.ErrConflict
	}
	if disputes := disputesIn(found[1]); len(disputes) > 0 && !r.Force {
		return next, disputed(disputes)
	}
	if overrule && !latest.isZero() {
		// If etcd moves on from latest meanwhile, the last step fails.
		if err := p.Theirs(ctx, func(_ Version, theirs store.Records) error { return r.Keep(theirs) }); err != nil {
			return next, fmt.Errorf("keeping what etcd holds: %w", err)
		}
	}
	id, err := p.stage(ctx, r.Records(stored))
	if err != nil {
		return next, err
	}

	next = latest.next()
	next.Previous = cmp.Or(latest.Token, ours.Token) // after a wipe, the only proof that format 1 has for gateways like us
	next.Generation, next.Serial = p.generation, max(latest.Serial, ours.Serial)+1
	next.Namespaces = []string{id}
	for _, old := range slices.Concat(ours.Namespaces, latest.Namespaces) {
		if !slices.Contains(next.Namespaces, old) && len(next.Namespaces) < maxNamespaces {
			next.Namespaces = append(next.Namespaces, old)
		}
	}
	p.change(func(v *view) { v.yield = next.series() })
	reply, err := p.do(ctx, &pb.TxnRequest{
		Compare: []*pb.Compare{p.keys.isAt(latest), holds(p.keys.staging(), p.claimed)},
		Success: append(p.keys.advance(latest.Generation, next), put(p.keys.staging(), nil, 0)),
	})
	if err != nil || reply.Succeeded {
		return next, err
	}
	// An earlier sending of the same request may be what made this one fail.
	if latest, err = p.latest(ctx); err != nil || latest.Generation == p.generation {
		return next, err
	}
	p.catchUp(ctx)
	return next, store.ErrConflict
}

// stage writes the new generation, and returns the id of its content.
func (p *replacer) stage(ctx context.Context, content store.Records) (id string, err error) {
	var (
		batch []store.Record
		size  int
	)
	flush := func() error {
		if id == "" {
			id = p.identify(batch)
		}
		// The claim is written again because etcd 3.4 holds only unnested puts to its quota.
		reply, err := p.do(ctx, &pb.TxnRequest{
			Compare: []*pb.Compare{holds(p.keys.staging(), p.claimed)},
			Success: append(p.keys.writes(p.generation, batch), put(p.keys.staging(), p.claimed, 0)),
		})
		if err == nil && !reply.Succeeded {
			err = fmt.Errorf("%w: another restore has begun", store.ErrUnavailable)
		}
		batch, size = batch[:0], 0
		return err
	}
	for r, err := range content {
		if err == nil && (len(batch) == store.MaxBatchRecords || size+len(r.Key)+len(r.Value) > store.MaxBatchBytes) {
			err = flush()
		}
		if err != nil {
			return "", err
		}
		batch = append(batch, store.Record{Key: slices.Clone(r.Key), Value: slices.Clone(r.Value)})
		size += len(r.Key) + len(r.Value)
	}
	err = flush()
	return id, err
}

// tidy gives up the claim, and deletes the generations up to ours that are not
// current. None of them can become so any more.
func (p *replacer) tidy(ctx context.Context) {
	if ctx.Err() != nil { // the caller has gone, perhaps because the gateway is stopping
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(context.WithoutCancel(ctx), patience)
		defer cancel()
	}
	_, err := p.do(ctx, &pb.TxnRequest{
		Compare: []*pb.Compare{holds(p.keys.staging(), p.claimed)},
		Success: []*pb.RequestOp{put(p.keys.staging(), nil, 0)},
	})
	var latest marker
	if err == nil {
		latest, err = p.latest(ctx)
	}
	if err == nil {
		err = p.sweep(ctx, latest, p.keys.allData(), p.keys.data(min(latest.Generation, p.generation+1)))
	}
	if err == nil && latest.Generation < p.generation {
		err = p.sweep(ctx, latest, p.keys.data(latest.Generation+1), p.keys.data(p.generation+1))
	}
	if err != nil {
		p.log.Warn("unused records are left in etcd until the next restore", zap.Error(err))
	}
}

// sweep deletes a range of keys. It stops if a Replace is under way or has happened
// since latest, as that one may have taken its generation from a slower clock.
func (p *replacer) sweep(ctx context.Context, latest marker, from, to []byte) error {
	for {
		list := get(from, to)
		list.GetRequestRange().Limit, list.GetRequestRange().KeysOnly = listRecords, true
		listed, err := p.read(ctx, list)
		if err != nil || len(listed[0].GetKvs()) == 0 {
			return err
		}
		for page := range slices.Chunk(listed[0].Kvs, sweepRecords) {
			found, err := p.read(ctx, get(p.keys.current(), nil), get(p.keys.staging(), nil))
			if err != nil || valueIn(found[1]) != nil {
				return err
			}
			if now, err := markerIn(found[0]); err != nil || now.Generation != latest.Generation {
				return err
			}
			next := append(slices.Clone(page[len(page)-1].Key), 0)
			remove := put(from, nil, 0)
			remove.GetRequestDeleteRange().RangeEnd = next
			if _, err := p.do(ctx, &pb.TxnRequest{Success: []*pb.RequestOp{remove}}); err != nil {
				return err
			}
			from = next
		}
	}
}
