// Package doctor walks a namespace as a client would, and names each fault with its remedy.
//
// It first resolves every junction, and then asks each file server about all of its
// paths together, so that a silent server costs one time-out and one finding.
package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/referral"
	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/tlscert"
	"github.com/fedgate/fedgate/resolver"
)

// The defaults of Options.
const (
	DefaultTimeout         = 10 * time.Second
	DefaultCertificateDays = 30
	DefaultExamples        = 10
)

const (
	// maxLookups is how many questions to NSDBs are open at once. It leaves most of
	// the resolver to clients.
	maxLookups       = 8
	progressInterval = 250 * time.Millisecond
)

// Options is what the administrator chooses for a run.
type Options struct {
	// Path limits the run to what is at or below it.
	Path pathname.Path `json:"path"`
	// TimeoutMS limits the wait for each answer of a file server. Zero means DefaultTimeout.
	TimeoutMS uint32 `json:"timeout_ms,omitempty"`
	// CertificateDays is how long an NSDB's certificate must still be valid.
	CertificateDays uint16 `json:"certificate_days"`
	// Examples is the most junctions that a finding lists. Zero means all.
	Examples uint16 `json:"examples"`
	// Ignore lists kinds of finding to leave out.
	Ignore []Kind `json:"ignore,omitempty"`
	// XprtSec is the weakest transport with which to ask file servers, if not Config.Transport.
	XprtSec *oncrpc.Transport `json:"xprtsec,omitempty"`
	// Move has only the locations checked that it covers, as they would be after it.
	Move *fedfs.Move `json:"move,omitempty"`
}

// Config is the gateway, as the doctor needs it.
type Config struct {
	Namespace *namespace.Namespace
	// MaxMinor is the highest minor version that the gateway offers.
	MaxMinor uint32
	// NamesOnly says that a referral carries the name of a server without its address.
	// AddressesOnly says the reverse.
	NamesOnly, AddressesOnly bool
	// Transport is the weakest that the gateway's clients use. TLS is what it has to speak one.
	Transport oncrpc.Transport
	TLS       tlscert.Files
	// Login, if not nil, is used where a server wants Kerberos.
	Login *gss.Credentials
	// Confined is for a caller who may read only a subtree. Known is left out, and no referral
	// is followed, since one may be the gateway's own, from anywhere in the namespace.
	Confined bool
	// Known holds what the gateway knows to be wrong with itself.
	Known []Trouble
	// CheckNSDB is Manager.CheckNSDB.
	CheckNSDB func(context.Context, fedfs.NSDBName) (resolver.NSDBState, error)
	// Resolve reads a node's fileset afresh.
	Resolve func(context.Context, *namespace.Node) (referral.Reading, error)
	// LookUp returns the addresses of a host name.
	LookUp func(ctx context.Context, host string) ([]netip.Addr, error)
	// Progress is called by one goroutine at a time.
	Progress func(Progress)
}

// Stage is a part of a run.
type Stage string

// The stages, in order. The last comes once for each step that referrals lead further.
const (
	CheckingNSDBs      Stage = "nsdbs"
	ResolvingJunctions Stage = "junctions"
	AskingTargets      Stage = "locations"
	FollowingReferrals Stage = "referrals"
)

// Progress says how far a stage is.
type Progress struct {
	Stage Stage `json:"stage"`
	Done  int   `json:"done"`
	Total int   `json:"total"`
}

type run struct {
	Config
	Options
	findings
	servers map[service]*server
	done    atomic.Int64 // in the present stage
}

// Run checks the namespace. It fails only if it cannot start or ctx ends.
func Run(ctx context.Context, cfg Config, opts Options) (Report, error) {
	for _, kind := range opts.Ignore {
		if _, err := ParseKind(string(kind)); err != nil {
			return Report{}, err
		}
	}
	top, err := cfg.Namespace.Find(opts.Path)
	if err != nil {
		return Report{}, err
	}
	r := &run{Config: cfg, Options: opts, servers: map[service]*server{}}
	r.examples, r.byTrouble = int(opts.Examples), map[Trouble]*affected{}
	for _, t := range cfg.Known {
		if !cfg.Confined {
			r.add(t, nil, "")
		}
	}
	var nodes []*namespace.Node
	for n := range top.AndBelow() {
		if _, _, named := n.Target(); named {
			nodes = append(nodes, n)
		}
	}
	nsdbs := r.checkNSDBs(ctx, nodes)
	r.checkTargets(ctx, r.resolveAll(ctx, nodes, nsdbs))
	if ctx.Err() != nil {
		return Report{}, fmt.Errorf("the check was cut short: %w", context.Cause(ctx))
	}
	report := r.report(opts.Ignore)
	report.Junctions, report.NSDBs, report.Servers = len(nodes), len(nsdbs), len(r.servers)
	return report, nil
}

// Timeout is the wait for each answer.
func (o Options) Timeout() time.Duration {
	return cmp.Or(time.Duration(o.TimeoutMS)*time.Millisecond, DefaultTimeout)
}

// stage runs work, and meanwhile reports r.done.
func (r *run) stage(stage Stage, total int, work func()) {
	if total == 0 {
		return
	}
	r.done.Store(0)
	r.Progress(Progress{stage, 0, total})
	finished := make(chan struct{})
	go func() {
		defer close(finished)
		work()
	}()
	tick := time.NewTicker(progressInterval)
	defer tick.Stop()
	for working := true; working; {
		select {
		case <-tick.C:
		case <-finished:
			working = false
		}
		r.Progress(Progress{stage, int(r.done.Load()), total})
	}
}

// each calls f for 0 to n-1, at most limit at once, until ctx ends.
func each(ctx context.Context, n, limit int, f func(i int)) {
	var (
		next    atomic.Int64
		workers sync.WaitGroup
	)
	for range min(n, limit) {
		workers.Go(func() {
			for i := int(next.Add(1)) - 1; i < n && ctx.Err() == nil; i = int(next.Add(1)) - 1 {
				f(i)
			}
		})
	}
	workers.Wait()
}

// resolveAll returns the locations of the nodes, and reports what is wrong short of
// asking their servers.
func (r *run) resolveAll(ctx context.Context, nodes []*namespace.Node, nsdbs map[fedfs.NSDBName]*nsdb) (targets []target) {
	fsls := make([][]fedfs.FSL, len(nodes))
	r.stage(ResolvingJunctions, len(nodes), func() {
		each(ctx, len(nodes), maxLookups, func(i int) {
			if fsls[i] = r.resolve(ctx, nodes[i], nsdbs); r.Move != nil {
				_, fsls[i], _ = r.Move.Apply(fsls[i]) // the move itself says why it cannot be made
			}
			r.done.Add(1)
		})
	})
	for i, n := range nodes {
		options, askable := r.checkOptions(n)
		if !askable {
			continue
		}
		for _, fsl := range fsls[i] {
			targets = appendTargets(targets, target{node: n, location: fsl.Location, options: options})
		}
	}
	return targets
}

func (r *run) resolve(ctx context.Context, n *namespace.Node, nsdbs map[fedfs.NSDBName]*nsdb) []fedfs.FSL {
	fsn, _, _ := n.Target()
	name := fsn.NSDB.String()
	if db := nsdbs[fsn.NSDB]; db != nil && db.lost != nil {
		r.add(*db.lost, n, "")
		return nil
	}
	fileset, err := r.Resolve(ctx, n)
	switch {
	case errors.Is(err, resolver.ErrNoFSL):
		r.add(Trouble{DanglingFSN, name, "it has these FSNs, but no usable location for them",
			"add a location with `fedgate fsl create`; `fedgate fsn show` names those that cannot be read"}, n, fsn.UUID.String())
	case resolver.IsDenial(err):
		r.add(Trouble{DanglingFSN, name, "it does not have the FSNs that these junctions name",
			"create the FSN, or remove the junction with `fedgate junction rm` and add it with the right one"}, n, fsn.UUID.String())
	case err != nil:
		r.add(r.unresolved(fsn.NSDB, err), n, err.Error())
	}
	if len(fileset.Skipped) > 0 {
		first := fileset.Skipped[0]
		r.add(Trouble{UnreadableEntry, name, "it has entries that cannot be read, and are left out of referrals",
			"mend each with `fedgate fsl set`, or remove it with `fedgate fsl delete`"}, n, first.DN+": "+first.Cause)
	}
	if fileset.Cut > 0 {
		r.add(Trouble{CutLocations, "", "a referral holds at most 10 locations in 4,096 bytes, so a client does not get them all",
			"remove locations or shorten their paths; `fedgate explain PATH --client IP` shows which are cut"},
			n, fmt.Sprintf("%d of %d are cut", fileset.Cut, fileset.Entries))
	}
	return fileset.FSLs
}
