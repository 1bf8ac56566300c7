package doctor

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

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
	if err == nil {
		return nil
	}
	t := unresolved(name, err)
	t.Problem = err.Error()
	if invalid, ok := errors.AsType[x509.CertificateInvalidError](err); ok && invalid.Reason == x509.Expired {
		t.Remedy = certificateTrouble(name, "").Remedy
	}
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
func unresolved(name fedfs.NSDBName, err error) Trouble {
	failure, ok := errors.AsType[*resolver.Error](err)
	if !ok {
		return Trouble{Unchecked, name.String(), "the gateway could not ask it", "run the check again"}
	}
	t := Trouble{Kind: NSDBUnusable, Subject: name.String(), Problem: failure.Status.Error()}
	switch failure.Status {
	case resolver.ErrRoute, resolver.ErrDown, resolver.ErrConn, resolver.ErrFault:
		t.Kind, t.Remedy = NSDBUnreachable, "start its LDAP server, or mend the DNS name, route or firewall on the way from this gateway"
	case resolver.ErrAuth:
		t.Kind, t.Remedy = NSDBUnreachable, fmt.Sprintf(
			"see that it offers StartTLS with a certificate for its name, and record its authority with `fedgate nsdb add %s --ca FILE`", name)
	case resolver.ErrNoParams:
		t.Remedy = fmt.Sprintf("record them with `fedgate nsdb add %s`", name)
	case resolver.ErrReferralParam:
		t.Remedy = fmt.Sprintf("record them with `fedgate nsdb add %s`", failure.Target)
	case resolver.ErrNotFollowed:
		t.Remedy = "run `fedgate nsdb add` for it again with --follow-referrals, or name the NSDB that holds the FSN"
	case resolver.ErrNoNCE:
		t.Remedy = "make one with `fedgate nsdb init`, or let anonymous clients read the one that it has"
	case resolver.ErrReferral, resolver.ErrReferralLDAP:
		t.Remedy = "mend the LDAP referral, or the server that it names"
	default:
		t.Remedy = "let anonymous clients search its NCE, and read the LDAP server's log"
	}
	return t
}
