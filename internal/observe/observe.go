// Package observe reads how a gateway is. Its subpackages show that to operators.
package observe

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/fedgate/fedgate/cache"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/statedir"
	"github.com/fedgate/fedgate/internal/referral"
	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/tlscert"
	"github.com/fedgate/fedgate/nfs4"
	"github.com/fedgate/fedgate/resolver"
)

// Observer knows the parts of a gateway.
type Observer struct {
	State     *statedir.Dir
	Referrals *referral.Engine
	Manager   *manage.Manager
	NFS       *nfs4.Server
	// Acceptors has each service that can take Kerberos. One without a keytab returns nil.
	Acceptors []func() *gss.State
	// MaxMinor is the highest minor version that NFS offers.
	MaxMinor uint32
	// Transport is the weakest that NFS accepts. TLS is for asking file servers.
	Transport oncrpc.Transport
	TLS       tlscert.Files
	// Certificate is the gateway's own, or nil.
	Certificate *tlscert.Pair
	Started     time.Time
	// Addresses is filled in before Status is first called.
	Addresses Addresses

	doctors atomic.Int32 // how many are running
}

// Snapshot is a gateway's state at one moment.
type Snapshot struct {
	NFS       nfs4.Stats
	Namespace namespace.Summary
	Store     statedir.Health
	Cache     cache.Stats
	// NSDBs has all that are on record, and Servers all that are probed, both by name.
	NSDBs   []resolver.NSDBState
	Servers []referral.ServerState
	// Unreachable counts the junctions with no location that is not down.
	Unreachable int
	// Kerberos is empty without a keytab.
	Kerberos []gss.State
	// CertificateExpiry is zero without a certificate. CertificateProblem says why its files cannot be used.
	CertificateExpiry  time.Time
	CertificateProblem error
	// Group is nil for a single gateway.
	Group *Group
}

// Snapshot reads the state of each part. It waits for no other machine.
func (o *Observer) Snapshot() Snapshot {
	ns, nsdbs := o.State.Namespace, o.Referrals.Resolver
	s := Snapshot{
		NFS: o.NFS.Stats(), Namespace: ns.Summary(), Store: o.State.Health(),
		Cache: nsdbs.CacheStats(), Servers: o.Referrals.Servers(), Unreachable: o.Referrals.UnreachableJunctions(), Group: o.Group(),
		Kerberos: o.kerberos(),
	}
	if o.Certificate != nil {
		s.CertificateExpiry, s.CertificateProblem = o.Certificate.Expiry()
	}
	asked := map[fedfs.NSDBName]resolver.NSDBState{}
	for _, state := range nsdbs.NSDBs() {
		asked[state.Name] = state
	}
	for _, name := range ns.Settings().NSDBNames() {
		state := asked[name]
		state.Name = name
		s.NSDBs = append(s.NSDBs, state)
	}
	return s
}

// Explain is that of the referral engine. A directory's answer is that of its fileset's root, which the
// caller must be able to read too.
func (o *Observer) Explain(ctx context.Context, r referral.ExplainRequest) (referral.Explanation, error) {
	x, err := o.Referrals.Explain(ctx, r)
	if err == nil {
		err = o.Manager.MayRead(ctx, x.Root)
	}
	return x, err
}
