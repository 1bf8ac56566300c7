package admin

import (
	"cmp"
	"context"
	"errors"
	"os"
	"sync/atomic"
	"syscall"

	"github.com/fedgate/fedgate/adminrpc"
	"github.com/fedgate/fedgate/internal/api/audit"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/rpc/sockowner"
)

// policy says who may use the admin RPC. It is not changed once shared.
type policy struct {
	principals map[string]adminrpc.Access
	local      bool
}

// Gate decides who may use the admin RPC, and has calls audited. SetPolicy comes before Admit.
type Gate struct {
	Audit  *audit.Log
	policy atomic.Pointer[policy]
}

// SetPolicy names the principals that may make changes and those that may only look, and
// says whether root and the gateway's user need none over loopback. It holds from the next
// call, on open connections too.
func (g *Gate) SetPolicy(admins, readers []string, local bool) {
	p := &policy{principals: map[string]adminrpc.Access{}, local: local}
	grant := func(names []string, access adminrpc.Access) {
		for _, name := range names {
			if name, err := gss.CanonicalName(name); err == nil {
				p.principals[name] = access
			}
		}
	}
	grant(readers, adminrpc.AccessLook)
	grant(admins, adminrpc.AccessChange)
	g.policy.Store(p)
}

// verdict is what a policy makes of a call.
type verdict struct {
	who     string
	refusal string // empty if the call is allowed
	// stranger marks a caller who needed no credentials to get this far.
	stranger bool
}

func (p *policy) judge(call adminrpc.Call) verdict {
	if call.Principal != "" {
		v := verdict{who: call.Principal}
		switch access := p.principals[call.Principal]; {
		case access == 0:
			v.refusal = "the principal is neither an admin-principal nor an admin-reader"
		case access < call.Needs:
			v.refusal = "the principal is only an admin-reader"
		case call.Needs > adminrpc.AccessLook && !call.Protected:
			v.refusal = "the call needs krb5i or krb5p"
		}
		return v
	}
	// AUTH_SYS is a claim, and in a container so is a low port. The kernel knows better.
	uid, ok := sockowner.Peer(call.Local, call.Remote)
	switch {
	case !ok:
		return verdict{refusal: "the caller used no Kerberos, and the kernel names no owner of an open loopback socket", stranger: true}
	case uid != 0 && int(uid) != os.Geteuid():
		return verdict{who: audit.User(uid), refusal: "the caller is neither root nor the gateway's user", stranger: true}
	case !p.local:
		return verdict{who: audit.User(uid), refusal: "the caller used no Kerberos, and admin-local is not on"}
	}
	return verdict{who: audit.User(uid)}
}

// Admit decides on a call of the admin RPC, and has it audited.
func (g *Gate) Admit(ctx context.Context, call adminrpc.Call) (_ context.Context, done func(error), err error) {
	v := g.policy.Load().judge(call)
	record := audit.Call{Via: "rpc", Who: v.who, From: call.Remote.String(), Action: call.Procedure, Request: call.Arguments}
	switch {
	case v.stranger:
		record.From = call.Remote.Addr().String()
		g.Audit.Stranger(record, adminrpc.ErrAccess.Name(), v.refusal)
		return ctx, nil, adminrpc.ErrAccess
	case v.refusal != "":
		g.Audit.Refused(record, adminrpc.ErrAccess.Name(), v.refusal)
		return ctx, nil, adminrpc.ErrAccess
	case call.Needs != adminrpc.AccessChange:
		return ctx, nil, nil
	}
	change, err := g.Audit.Begin(record)
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		err = &adminrpc.Error{Status: adminrpc.ErrNoSpace, Err: err}
	} else if err != nil {
		err = &adminrpc.Error{Status: adminrpc.ErrIO, Err: err}
	}
	return manage.WithAuthor(ctx, namespace.Author{Who: v.who, Via: record.Via, What: call.Procedure}), func(outcome error) {
		if failure, ok := errors.AsType[*adminrpc.Error](outcome); ok {
			change.End(failure.Status.Name(), cmp.Or[error](failure.Err, failure).Error())
		} else {
			change.End(audit.OK, "")
		}
	}, err
}
