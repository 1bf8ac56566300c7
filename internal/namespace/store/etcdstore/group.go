package etcdstore

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"slices"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.uber.org/zap"
)

const (
	// aliveLease is how long a silent gateway counts as up, and listedLease how long
	// it stays in the list.
	aliveLease  = 10 * time.Second
	listedLease = 7 * 24 * time.Hour
	// maxGateways bounds the list.
	maxGateways = 1000
)

// Standing is how a store stands to etcd, as far as it knows without asking.
type Standing struct {
	// Name and Prefix are those of the Config.
	Name, Prefix string
	State        State
	// Since is when the state last became Current, or ceased to be.
	Since time.Time
	// Problem says why the state is neither Current nor CatchingUp.
	Problem error
	// CopyProblem says why the local copy is not being kept up to date, if so.
	CopyProblem error
	// Member is the etcd server that is followed, if any.
	Member string
	// Changes counts the changes that the follower has.
	Changes uint64
}

// Standing never waits.
func (s *Store) Standing() Standing {
	v := s.look()
	standing := Standing{
		Name: s.cfg.Name, Prefix: s.cfg.Prefix, State: v.state, Since: v.since,
		Problem: v.problem, CopyProblem: s.copy.problem(), Changes: v.at.Marker.Serial,
	}
	if v.link != nil {
		standing.Member = v.link.address
	}
	return standing
}

// Gateway is one of the group.
type Gateway struct {
	Name string `json:"name"`
	Self bool   `json:"self,omitempty"`
	// Up says that it has followed etcd in the last few seconds.
	Up bool `json:"up"`
	// Lag counts the changes that it had not got when it last reported.
	Lag uint64 `json:"lag"`
}

// presence is what a gateway says of itself in etcd.
type presence struct {
	Name   string `json:"name"`
	Serial uint64 `json:"serial"`
}

// Group asks etcd for the gateways that share the store, and sorts them by name.
func (s *Store) Group(ctx context.Context) ([]Gateway, error) {
	v := s.look()
	if v.link == nil {
		return nil, v.unavailable()
	}
	listed, alive := s.keys.gateway(""), s.keys.alive("")
	list := get(listed, end(listed))
	list.GetRequestRange().Limit = maxGateways
	reply, err := v.link.txn(ctx, askTimeout, &pb.TxnRequest{Success: []*pb.RequestOp{get(s.keys.current(), nil), list, get(alive, end(alive))}})
	if err == nil && len(reply.Responses) != 3 {
		err = errors.New("an answer is missing")
	}
	if err != nil {
		return nil, v.link.explain(err)
	}
	latest, err := markerIn(reply.Responses[0].GetResponseRange())
	if err != nil {
		return nil, err
	}
	up := map[string]bool{}
	for _, kv := range reply.Responses[2].GetResponseRange().GetKvs() {
		up[string(bytes.TrimPrefix(kv.Key, alive))] = true
	}
	lag := func(serial uint64) uint64 { return latest.Serial - min(serial, latest.Serial) }
	group := []Gateway{{Name: s.cfg.Name, Self: true, Up: true, Lag: lag(s.look().at.Marker.Serial)}}
	running := map[string]bool{s.cfg.Name: true}
	for _, kv := range reply.Responses[1].GetResponseRange().GetKvs() {
		var p presence
		if id := string(bytes.TrimPrefix(kv.Key, listed)); id != s.cfg.Instance && json.Unmarshal(kv.Value, &p) == nil {
			group = append(group, Gateway{Name: p.Name, Up: up[id], Lag: lag(p.Serial)})
			running[p.Name] = running[p.Name] || up[id]
		}
	}
	// A gateway that was rebuilt takes the place of its old self.
	group = slices.DeleteFunc(group, func(g Gateway) bool { return !g.Up && running[g.Name] })
	slices.SortStableFunc(group, func(a, b Gateway) int { return cmp.Compare(a.Name, b.Name) })
	return group, nil
}

// announcer keeps this gateway's keys in etcd. It writes only when its position has
// moved, so an idle group adds nothing to etcd's history.
type announcer struct {
	*Store
	alive, listed int64 // leases
	renewed       time.Time
	through       *link
	told          []byte
}

func (s *Store) announce(ctx context.Context) {
	a := announcer{Store: s}
	for {
		v, ok := s.await(ctx, func(v view) bool { return v.link != nil })
		if !ok {
			break
		}
		if err := a.report(ctx, v); err != nil {
			s.log.Debug("cannot report to the group", zap.Error(err))
			a.through = nil
		}
		if !pause(ctx, checkEvery) {
			break
		}
	}
	if a.through != nil {
		ctx, cancel := context.WithTimeout(withLeader(context.WithoutCancel(ctx)), time.Second)
		defer cancel()
		_, _ = pb.NewLeaseClient(a.through.conn).LeaseRevoke(ctx, &pb.LeaseRevokeRequest{ID: a.alive}) // or else it expires
	}
}

func (a *announcer) report(ctx context.Context, v view) error {
	ctx, cancel := context.WithTimeout(withLeader(ctx), askTimeout)
	defer cancel()
	if a.through != v.link {
		a.through, a.told, a.renewed = v.link, nil, time.Time{}
	}
	if time.Since(a.renewed) > aliveLease/4 {
		if err := errors.Join(a.renew(ctx, &a.alive, aliveLease), a.renew(ctx, &a.listed, listedLease)); err != nil {
			return err
		}
		a.renewed = time.Now()
	}
	news := encode(presence{a.cfg.Name, v.at.Marker.Serial})
	if bytes.Equal(news, a.told) {
		return nil
	}
	a.told = news
	_, err := v.link.kv.Txn(ctx, &pb.TxnRequest{Success: []*pb.RequestOp{
		put(a.keys.gateway(a.cfg.Instance), news, a.listed), put(a.keys.alive(a.cfg.Instance), []byte("1"), a.alive),
	}})
	return err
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
