package etcdstore

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"github.com/fedgate/fedgate/internal/namespace/store"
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
	// Disputes names the gateways that may have changes that etcd has lost. No change is made meanwhile.
	Disputes []string
}

// Standing never waits.
func (s *Store) Standing() Standing {
	v := s.look()
	standing := Standing{
		Name: s.cfg.Name, Prefix: s.cfg.Prefix, State: v.state, Since: v.since,
		Problem: v.problem, CopyProblem: s.copy.problem(), Changes: v.at.Marker.Serial,
	}
	if v.link != nil {
		standing.Member, standing.Disputes = v.link.address, v.disputes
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
	// Format is the newest format that it can follow.
	Format uint32 `json:"format"`

	instance string
}

// presence is what a gateway says of itself in etcd.
type presence struct {
	Name   string `json:"name"`
	Serial uint64 `json:"serial"`
	// Format is missing for 1.
	Format uint32 `json:"format"`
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
	group := []Gateway{{Name: s.cfg.Name, Self: true, Up: true, Lag: lag(s.look().at.Marker.Serial), Format: s.cfg.Format}}
	running := map[string]bool{s.cfg.Name: true}
	for _, kv := range reply.Responses[1].GetResponseRange().GetKvs() {
		var p presence
		if id := string(bytes.TrimPrefix(kv.Key, listed)); id != s.cfg.Instance && json.Unmarshal(kv.Value, &p) == nil {
			group = append(group, Gateway{Name: p.Name, Up: up[id], Lag: lag(p.Serial), Format: max(p.Format, 1), instance: id})
			running[p.Name] = running[p.Name] || up[id]
		}
	}
	// A gateway that was rebuilt takes the place of its old self.
	group = slices.DeleteFunc(group, func(g Gateway) bool { return !g.Up && running[g.Name] })
	slices.SortStableFunc(group, func(a, b Gateway) int { return cmp.Compare(a.Name, b.Name) })
	return group, nil
}

// Forget takes the gateways of a name off the list, unless one is up.
func (s *Store) Forget(ctx context.Context, name string) (found bool, err error) {
	group, err := s.Group(ctx)
	request := &pb.TxnRequest{}
	for _, g := range group {
		if g.Name == name && g.Up {
			return true, fmt.Errorf("the gateway %q is running; stop it or upgrade it", name)
		} else if g.Name == name {
			request.Success = append(request.Success, put(s.keys.gateway(g.instance), nil, 0))
		}
	}
	if v := s.look(); len(request.Success) > 0 {
		if v.link == nil {
			return true, v.unavailable()
		} else if _, err = v.link.txn(ctx, askTimeout, request); err != nil {
			err = fmt.Errorf("%w: %w", store.ErrUnavailable, v.link.explain(err))
		}
	}
	return len(request.Success) > 0, err
}
