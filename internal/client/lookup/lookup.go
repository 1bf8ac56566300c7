package lookup

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/fedgate/fedgate/internal/client/domainroot"
	"github.com/fedgate/fedgate/internal/client/stagger"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
)

const (
	// fullPatience is how long a gateway has to answer. It may have to ask an NSDB, and we a KDC.
	fullPatience = 15 * time.Second
	// shortPatience is how long it has if a remembered answer would do.
	shortPatience = 3 * time.Second
)

// ErrMissing is a gateway's word, as opposed to a failure to ask.
var ErrMissing = errors.New("does not exist in the namespace")

// ErrNoAnswer is a failure to ask.
var ErrNoAnswer = errors.New("no answer is remembered")

// ErrNoGateway is the failure to ask a server that lacks the program.
var ErrNoGateway = errors.New("it is no fedgate, or one that is too old for `fedgate client`")

// Request is one look-up.
type Request struct {
	Source Source
	// Addr, if set, stands for the gateway's addresses in DNS.
	Addr netip.Addr
	// Options are the client's own. Their sec is the least for the gateway too.
	Options mountopt.List
	// WithParent asks about the directory above too, which then costs no second wait.
	WithParent bool
	// Top is set if the caller can make a symbolic link, and is the directory that it has mounted.
	// Only then can the answer be a Link. Other links are followed within the namespace.
	Top *pathname.Path
}

// Result is an answer, and when a gateway gave it.
type Result struct {
	pathinfo.Answer
	At time.Time `json:"at"`
	// Real is where links led, if any were followed.
	Real pathname.Path `json:"real,omitzero"`

	// Parent is set if it was asked for and a gateway answered.
	Parent *pathinfo.Answer `json:"-"`
	// Outage is set if the answer is a remembered one, and says why.
	Outage error `json:"-"`
}

// Ask returns the first answer of any gateway, or else the remembered one. It fails only
// if there is neither: Missing is an answer. It does not change the memory.
func (m Memory) Ask(ctx context.Context, r Request) (Result, error) {
	if r.Source.Name() == wildcardName { // a pattern that a shell did not expand
		return Result{}, fmt.Errorf("%s %w: give a name that the wildcard answers", r.Source, ErrMissing)
	}
	known, remembered := m.recall(r.Source)
	patience := fullPatience
	if remembered {
		patience = shortPatience
	}
	result, err := askAll(ctx, r, patience, func(ctx context.Context, _ peer, c pathinfo.Caller) (Result, error) { return r.ask(ctx, c) })
	switch {
	case err == nil:
		return result, nil
	case remembered && ctx.Err() == nil:
		known.Outage = err
		return known, nil
	}
	return Result{}, fmt.Errorf("could not ask for %s, and %w:\n%w", r.Source, ErrNoAnswer, err)
}

// Attend runs a session of any length with the first gateway that answers greet.
func (r Request) Attend(ctx context.Context, patience time.Duration, greet func(context.Context, pathinfo.Caller) error, session func(pathinfo.Caller) error) error {
	to, err := askAll(ctx, r, patience, func(ctx context.Context, to peer, c pathinfo.Caller) (peer, error) { return to, greet(ctx, c) })
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	connecting := time.AfterFunc(patience, cancel)
	defer connecting.Stop()
	return to.negotiate(ctx, r.Options, func(c pathinfo.Caller) error {
		if err := greet(ctx, c); err != nil { // which tries the flavour
			return err
		}
		connecting.Stop()
		return session(c)
	})
}

type question[R any] func(context.Context, peer, pathinfo.Caller) (R, error)

func askAll[R any](ctx context.Context, r Request, patience time.Duration, ask question[R]) (none R, _ error) {
	gateways, err := r.Source.findGateways(ctx, patience)
	if err != nil {
		return none, err
	}
	return stagger.First(ctx, gateways, func(ctx context.Context, gateway fedfs.Server) (R, error) {
		ctx, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		result, err := askGateway(ctx, r, gateway, ask)
		switch {
		case err == nil:
			return result, nil
		case ctx.Err() != nil:
			err = fmt.Errorf("no answer within %v", patience)
		case errors.Is(err, oncrpc.ErrProgUnavail):
			err = ErrNoGateway
		}
		return result, fmt.Errorf("%s: %w", gateway, err)
	})
}

func (s Source) findGateways(ctx context.Context, patience time.Duration) (gateways []fedfs.Server, err error) {
	if s.gateways != nil {
		return s.gateways, nil
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	records, err := domainroot.Lookup(ctx, net.DefaultResolver, s.domain)
	for _, record := range records[:min(len(records), maxGateways)] {
		gateways = append(gateways, record.Server)
	}
	return gateways, err
}

// askGateway treats a name's addresses like gateways, since often they are.
func askGateway[R any](ctx context.Context, r Request, gateway fedfs.Server, ask question[R]) (none R, err error) {
	host := gateway.Host()
	if r.Source.gateways == nil {
		host += "." // an SRV target is absolute, so no search list applies
	}
	addrs := []netip.Addr{r.Addr}
	if !r.Addr.IsValid() {
		if addrs, err = net.DefaultResolver.LookupNetIP(ctx, "ip", host); err != nil {
			return none, err
		}
	}
	return stagger.First(ctx, addrs[:min(len(addrs), maxGateways)], func(ctx context.Context, addr netip.Addr) (result R, err error) {
		to := peer{gateway.Host(), netip.AddrPortFrom(addr.Unmap(), gateway.Port())}
		err = to.negotiate(ctx, r.Options, func(c pathinfo.Caller) (err error) {
			result, err = ask(ctx, to, c)
			return err
		})
		return result, err
	})
}

func (r Request) ask(ctx context.Context, c pathinfo.Caller) (Result, error) {
	result, err := r.follow(ctx, c)
	if err == nil && result.Kind == pathinfo.Unavailable {
		err = errors.New("it could not ask the junction's NSDB")
	}
	if result.At = time.Now(); err == nil && r.WithParent {
		var parent Result
		parent, err = Request{Source: r.Source.Parent()}.follow(ctx, c)
		result.Parent = &parent.Answer
	}
	return result, err
}
