package gateway

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"sync"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store/etcdstore"
	"github.com/fedgate/fedgate/internal/observe/doctor"
	"github.com/fedgate/fedgate/internal/referral/wirename"
	"github.com/fedgate/fedgate/nfs4"
)

// maxDoctors is how many checks may run at once. Each holds all its locations in memory.
const maxDoctors = 2

func (g *Gateway) routeDoctor() {
	running, calls := make(chan struct{}, maxDoctors), newLongCalls()
	control.HandleStream(g.control, control.Doctor, func(ctx context.Context, opts doctor.Options, send func(control.DoctorEvent) error) error {
		select {
		case running <- struct{}{}:
			defer func() { <-running }()
		default:
			return &control.Error{Code: control.Unavailable, Message: fmt.Sprintf("%d checks are running already; wait for one to end", maxDoctors)}
		}
		ctx, release := calls.begin(ctx)
		defer release()
		report, err := doctor.Run(ctx, doctor.Config{
			Namespace: g.ns,
			MaxMinor:  uint32(g.cfg.MaxMinorVersion),
			Known:     g.groupTroubles(),
			CheckNSDB: g.resolver.Check,
			Resolve:   g.resolveAfresh,
			LookUp:    wirename.DNS(g.cfg.DNSServer),
			Progress:  func(p doctor.Progress) { _ = send(control.DoctorEvent{Progress: &p}) }, // ctx ends if the caller has gone
		}, opts)
		if err != nil {
			return err
		}
		return send(control.DoctorEvent{Report: &report})
	})
	g.routeProfiles(calls)
}

// resolveAfresh asks the NSDB even for what is cached, which would hide a fault until its TTL ends.
func (g *Gateway) resolveAfresh(ctx context.Context, n *namespace.Node) (result doctor.Fileset, err error) {
	var fileset *fedfs.Fileset
	if fsn, _, named := n.Target(); named && !fsn.NSDB.IsBuiltin() {
		fileset, err = g.resolver.Refresh(ctx, fsn)
		fileset, result.Skipped = asServed(n, fileset), g.resolver.Inspect(fsn).Skipped
	} else {
		fileset, err = g.filesets().resolve(ctx, n)
	}
	if fileset == nil || err != nil {
		return doctor.Fileset{}, err
	}
	var referral nfs4.Referral
	q := nfs4.Query{Node: node{n}, Client: netip.IPv4Unspecified()}
	// Only this form gets more entries once the address of a name is known.
	if g.locator.refer(&q, fileset, &referral, nil) != nil && g.locator.policy.Load().form == wirename.AsBoth {
		referral.Locations = nil
		_ = g.locator.resolve(ctx, q, &referral, nil) // without locations, none is cut
	}
	result.FSLs, result.Entries = fileset.FSLs, len(referral.Locations)
	for _, entry := range cutEntries(n.Path(), referral.Locations) {
		if entry.Cut != "" {
			result.Cut++
		}
	}
	return result, nil
}

func (g *Gateway) groupTroubles() (troubles []doctor.Trouble) {
	standing, ok := g.groupStanding()
	if ok && standing.State != etcdstore.Current && standing.State != etcdstore.CatchingUp {
		troubles = append(troubles, doctor.Trouble{Kind: doctor.GroupBehind,
			Problem: fmt.Sprintf("this gateway does not follow etcd (%s), so its namespace may be old: %v", standing.State, standing.Problem),
			Remedy:  "mend etcd or the way to it; `fedgate status` says more"})
	}
	if standing.CopyProblem != nil {
		troubles = append(troubles, doctor.Trouble{Kind: doctor.GroupBehind,
			Problem: fmt.Sprintf("the local copy of the namespace cannot be written: %v", standing.CopyProblem),
			Remedy:  "make room in the state directory, or mend its disk"})
	}
	return troubles
}

// longCalls ends calls on the control socket that may take minutes, as soon as the gateway
// begins to stop. It would wait for them otherwise.
type longCalls struct {
	hook     sync.Once
	stopping context.Context
	stop     context.CancelFunc
}

func newLongCalls() *longCalls {
	c := new(longCalls)
	c.stopping, c.stop = context.WithCancel(context.Background())
	return c
}

// begin takes the context of a call, and returns one that also ends when the gateway stops.
func (c *longCalls) begin(ctx context.Context) (_ context.Context, release func()) {
	if server, ok := ctx.Value(http.ServerContextKey).(*http.Server); ok {
		c.hook.Do(func() { server.RegisterOnShutdown(c.stop) })
	}
	ctx, cancel := context.WithCancelCause(ctx)
	unhook := context.AfterFunc(c.stopping, func() { cancel(errors.New("the gateway is stopping")) })
	return ctx, func() {
		unhook()
		cancel(nil)
	}
}
