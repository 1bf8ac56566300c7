package doctor

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/resolver"
)

// maxNSDBChecks is how many NSDBs are checked at once.
const maxNSDBChecks = 64

type nsdb struct {
	// lost is why none of its FSNs is worth asking for, or nil.
	lost *Trouble
}

// checkNSDBs checks those that the nodes name and, in a run over everything, all on record.
func (r *run) checkNSDBs(ctx context.Context, nodes []*namespace.Node) map[fedfs.NSDBName]*nsdb {
	nsdbs := map[fedfs.NSDBName]*nsdb{}
	if r.Path.IsRoot() {
		for name := range r.Namespace.Settings().NSDBs {
			nsdbs[name] = new(nsdb)
		}
	}
	for _, n := range nodes {
		if fsn, _, _ := n.Target(); !fsn.NSDB.IsBuiltin() && nsdbs[fsn.NSDB] == nil {
			nsdbs[fsn.NSDB] = new(nsdb)
		}
	}
	names := slices.Collect(maps.Keys(nsdbs))
	r.stage(CheckingNSDBs, len(names), func() {
		each(ctx, len(names), maxNSDBChecks, func(i int) {
			nsdbs[names[i]].lost = r.checkNSDB(ctx, names[i])
			r.done.Add(1)
		})
	})
	return nsdbs
}

func (r *run) checkNSDB(ctx context.Context, name fedfs.NSDBName) (lost *Trouble) {
	state, err := r.CheckNSDB(ctx, name)
	if expiry := state.CertificateExpiry; state.Up && !expiry.IsZero() && expiry.Before(time.Now().AddDate(0, 0, int(r.CertificateDays))) {
		r.add(certificateTrouble(name, "a certificate in its chain expires on "+expiry.UTC().Format("2006-01-02 at 15:04 MST")), nil, "")
	}
	if err == nil || resolver.IsDenial(err) { // each junction tells of its own fileset
		return nil
	}
	t := r.unresolved(name, err)
	t.Problem = err.Error()
	r.add(t, nil, "")
	if state.Up && len(state.NCEs) > 0 {
		return nil // its other naming contexts may do
	}
	return &t
}

func certificateTrouble(name fedfs.NSDBName, problem string) Trouble {
	return Trouble{NSDBCertificate, name.String(), problem,
		fmt.Sprintf("renew the certificate; if its authority changes, run `fedgate nsdb add %s --ca FILE`", name)}
}

// unresolved is the trouble of an NSDB that gave no answer about a fileset.
func (r *run) unresolved(name fedfs.NSDBName, err error) Trouble {
	e, ok := errors.AsType[*resolver.Error](err)
	if !ok {
		return Trouble{Unchecked, name.String(), "the gateway could not ask it", "run the check again"}
	}
	t := Trouble{NSDBUnusable, name.String(), e.Status.Error(), failure.NSDBRemedy(err, r.Namespace.Settings().NSDBs)}
	switch e.Status {
	case resolver.ErrRoute, resolver.ErrDown, resolver.ErrConn, resolver.ErrFault, resolver.ErrAuth:
		t.Kind = NSDBUnreachable
	}
	return t
}
