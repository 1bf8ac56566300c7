package etcdstore

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"go.uber.org/zap"
)

// announcer keeps this gateway's keys in etcd. It writes only when it has news, so an idle
// group adds nothing to etcd's history.
type announcer struct {
	*Store
	alive, listed int64 // leases
	renewed       time.Time
	through       *member
	link          *link // nil while it only disputes
	told          []byte
	disputing     bool
}

func (s *Store) announce(ctx context.Context) {
	a := announcer{Store: s}
	for {
		v, ok := s.await(ctx, func(v view) bool { return v.link != nil || v.claim != nil || a.disputing })
		if !ok {
			break
		}
		if err := a.report(ctx, v); err != nil {
			s.log.Debug("cannot report to the group", zap.Error(err))
			a.told, a.renewed = nil, time.Time{}
		}
		if !pause(ctx, checkEvery) {
			break
		}
	}
	if a.alive != 0 && a.told != nil {
		ctx, cancel := context.WithTimeout(withLeader(context.WithoutCancel(ctx)), time.Second)
		defer cancel()
		_, _ = pb.NewLeaseClient(a.through.conn).LeaseRevoke(ctx, &pb.LeaseRevokeRequest{ID: a.alive}) // or else it expires
	}
}

func (a *announcer) report(ctx context.Context, v view) error {
	ctx, cancel := context.WithTimeout(withLeader(ctx), askTimeout)
	defer cancel()
	if v.link != a.link || a.disputing != (v.claim != nil) {
		a.told, a.renewed = nil, time.Time{}
	}
	a.link, a.through, a.disputing = v.link, cmp.Or(v.claim, a.through), v.claim != nil
	if v.link != nil {
		a.through = v.link.member
	}
	due := time.Since(a.renewed) > aliveLease/4
	var err error
	if due {
		if err = errors.Join(a.renew(ctx, &a.alive, aliveLease), a.renew(ctx, &a.listed, listedLease)); err == nil {
			a.renewed = time.Now()
		}
	}
	if err == nil {
		err = a.tell(ctx, v)
	}
	// Last, or a dispute that has just been withdrawn would show.
	if due || len(v.disputes) > 0 {
		err = errors.Join(err, a.listen(ctx))
	}
	return err
}

func (a *announcer) name() string { return cmp.Or(a.cfg.Name, a.cfg.Instance) }

func (a *announcer) tell(ctx context.Context, v view) error {
	news := encode(presence{a.cfg.Name, v.at.Marker.Serial, a.cfg.Format})
	if bytes.Equal(news, a.told) {
		return nil
	}
	id := a.cfg.Instance
	writes := []*pb.RequestOp{put(a.keys.dispute(id), nil, 0)}
	if a.told = news; a.disputing {
		writes[0] = put(a.keys.dispute(id), []byte(a.name()), a.alive)
	} else if v.link != nil {
		writes = append(writes, put(a.keys.gateway(id), news, a.listed), put(a.keys.alive(id), []byte("1"), a.alive))
	}
	_, err := a.through.kv.Txn(ctx, &pb.TxnRequest{Success: writes})
	return err
}

// listen finds out whether etcd would take a change. etcd refuses any transaction with a put
// while it is over its quota, even if the put is never made, and that takes no rights beyond ours.
func (a *announcer) listen(ctx context.Context) error {
	list := a.keys.getDisputes()
	reply, err := a.through.kv.Txn(ctx, &pb.TxnRequest{Success: []*pb.RequestOp{list}, Failure: []*pb.RequestOp{put(a.keys.staging(), []byte("1"), 0)}})
	full := is(err, rpctypes.ErrNoSpace)
	if err != nil && !full {
		return err
	}
	var disputes []string
	for _, r := range reply.GetResponses() {
		disputes = disputesIn(r.GetResponseRange())
	}
	if a.disputing && !slices.Contains(disputes, a.name()) { // it went with the rest of the prefix
		a.told = nil
	}
	if a.link == nil { // they would be out of date by the time that they are shown
		disputes = nil
	}
	a.change(func(v *view) { v.full, v.disputes = full, disputes })
	return nil
}

// renew keeps a lease, or gets a new one if it has run out.
func (a *announcer) renew(ctx context.Context, id *int64, life time.Duration) error {
	leases := pb.NewLeaseClient(a.through.conn)
	if *id != 0 {
		stream, err := leases.LeaseKeepAlive(ctx)
		if err != nil {
			return err
		}
		_ = stream.Send(&pb.LeaseKeepAliveRequest{ID: *id}) // Recv reports a failure
		if reply, err := stream.Recv(); err != nil || reply.TTL > 0 {
			return err
		}
	}
	reply, err := leases.LeaseGrant(ctx, &pb.LeaseGrantRequest{TTL: int64(life.Seconds())})
	*id, a.told = reply.GetID(), nil
	return err
}
