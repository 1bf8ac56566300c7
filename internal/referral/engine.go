// Package referral is the referral engine: a node and a client go in, and the locations in
// that client's order come out, with the reasons for the order.
package referral

import (
	"context"
	"hash/maphash"
	"net/netip"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/referral/census"
	"github.com/fedgate/fedgate/internal/referral/health"
	"github.com/fedgate/fedgate/internal/referral/rank"
	"github.com/fedgate/fedgate/internal/referral/wirename"
	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/resolver"
)

// Config is what Start needs.
type Config struct {
	Namespace *namespace.Namespace
	Policy    Policy
	// NSDB lacks Params, and Health lacks Listed and Probe: the engine gives those.
	NSDB         resolver.Config
	Health       health.Config
	ProbeTimeout time.Duration
	// Login, if not nil, is the gateway's identity for file servers that want Kerberos.
	Login *gss.Credentials
	// LookUp returns the addresses of a host name.
	LookUp func(ctx context.Context, host string) ([]netip.Addr, error)
	// UsesFile carries the times of last use over a restart, and CensusFile the clients. Either may be empty.
	UsesFile, CensusFile string
	Logger               *zap.Logger
}

// Policy is the settings that can change while the engine runs.
type Policy struct {
	rank.Policy
	Form wirename.Form
}

// Engine makes referrals. It is an nfs4.Locator for the nodes of Tree.
type Engine struct {
	Config
	// Resolver reads the filesets that are in LDAP, and Names knows the addresses of file servers.
	Resolver *resolver.Resolver
	Names    *wirename.Names
	Census   *census.Census

	prober   *health.Prober
	policy   atomic.Pointer[Policy]
	compiled atomic.Pointer[topology]
	uses     uses
	surveys  surveys
	// reorders counts the changes of policy, sites and drains, and those known to be made in LDAP.
	reorders atomic.Uint64
	// seed makes the epochs of this run differ from those of any other.
	seed maphash.Seed
}

// Start returns an engine, which must be closed.
func Start(cfg Config) *Engine {
	e := &Engine{Config: cfg, seed: maphash.MakeSeed()}
	e.SetPolicy(cfg.Policy)
	e.Names = wirename.New(wirename.Config{Resolve: cfg.LookUp, Keep: func(host string) bool { return e.Namespace.Settings().IsDrained(host) }})
	e.LookUpDrained()
	cfg.NSDB.Params = func(name fedfs.NSDBName) (fedfs.NSDBParams, bool) {
		params, ok := e.Namespace.Settings().NSDBs[name]
		return params, ok
	}
	e.Resolver = resolver.New(cfg.NSDB)
	e.startCensus()
	e.startProbes()
	e.trackUses()
	return e
}

// SetPolicy holds from the next referral on.
func (e *Engine) SetPolicy(p Policy) {
	e.policy.Store(&p)
	e.reorders.Add(1)
}

// SendsNamesOnly reports whether a server's name goes into a referral without its address.
func (e *Engine) SendsNamesOnly() bool { return e.policy.Load().Form == wirename.AsName }

// SendsAddresses reports whether its address goes there without its name.
func (e *Engine) SendsAddresses() bool { return e.policy.Load().Form == wirename.AsAddress }

// Generation moves whenever the same locations may come in another order: with a server's
// health, a name's addresses, the policy, the sites or the drains. Read it before the order.
func (e *Engine) Generation() uint64 {
	e.topology()
	return e.reorders.Load() + e.prober.Generation() + e.Names.Generation()
}

// Close stops the probes and look-ups.
func (e *Engine) Close() {
	e.uses.stop()
	e.saveCensus()
	e.surveys.stop()
	e.prober.Close()
	e.Names.Close()
	e.Resolver.Close()
}
