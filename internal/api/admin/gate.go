package admin

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"os"
	"slices"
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
	principals map[string]namespace.Role // on the root, and for this way in alone
	local      bool
}

// Gate decides who may use the admin RPC, and has calls audited. SetPolicy comes before Admit.
type Gate struct {
	Audit   *audit.Log
	Manager *manage.Manager
	policy  atomic.Pointer[policy]
}

// SetPolicy names the principals that may make changes and those that may only look, and
// says whether root and the gateway's user need none over loopback. It holds from the next
// call, on open connections too.
func (g *Gate) SetPolicy(admins, readers []string, local bool) {
	p := &policy{principals: map[string]namespace.Role{}, local: local}
	grant := func(names []string, role namespace.Role) {
		for _, name := range names {
			if name, err := gss.CanonicalName(name); err == nil {
				p.principals[name] = role
			}
		}
	}
	grant(readers, namespace.Reader)
	grant(admins, namespace.Admin)
	g.policy.Store(p)
}

// verdict is what a policy makes of a call.
type verdict struct {
	namespace.Author
	refusal string // empty if the call is allowed
	// stranger marks a caller who needed no credentials to get this far.
	stranger bool
}

// leastRights has what a caller needs for any call of a kind. The Backend knows the paths.
var leastRights = map[adminrpc.Access]manage.Rule{
	adminrpc.AccessLook:   {Role: namespace.Reader, Where: manage.Anywhere},
	adminrpc.AccessParams: {Role: namespace.Admin, Where: manage.OnRoot},
	adminrpc.AccessChange: {Role: namespace.Writer, Where: manage.Anywhere},
}

func (g *Gate) judge(ctx context.Context, call adminrpc.Call) verdict {
	p := g.policy.Load()
	if call.Principal != "" {
		v := verdict{Author: g.Manager.Principal(call.Principal)}
		realms := g.Manager.CaselessRealms()
		for name, role := range p.principals {
			if realms.Same(call.Principal, name) {
				v.Caller.Everywhere = max(v.Caller.Everywhere, role)
			}
		}
		if err := g.Manager.Allow(manage.WithAuthor(ctx, v.Author), leastRights[call.Needs]); err != nil {
			v.refusal = err.Error() + realms.Advice(call.Principal, slices.Collect(maps.Keys(p.principals)))
		} else if call.Needs > adminrpc.AccessLook && !call.Protected {
			v.refusal = "the call needs krb5i or krb5p"
		}
		return v
	}
	// AUTH_SYS is a claim, and in a container so is a low port. The kernel knows better.
	uid, ok := sockowner.Peer(call.Local, call.Remote)
	by := namespace.Author{Who: audit.User(uid)}
	switch {
	case !ok:
		return verdict{refusal: "the caller used no Kerberos, and the kernel names no owner of an open loopback socket", stranger: true}
	case uid != 0 && int(uid) != os.Geteuid():
		return verdict{by, "the caller is neither root nor the gateway's user", true}
	case !p.local:
		return verdict{by, "the caller used no Kerberos, and admin-local is not on", false}
	}
	return verdict{Author: by}
}

// Admit decides on a call of the admin RPC, and has it audited.
func (g *Gate) Admit(ctx context.Context, call adminrpc.Call) (_ context.Context, done func(error), err error) {
	v := g.judge(ctx, call)
	v.Via, v.What = "rpc", call.Procedure
	record := audit.Call{Via: v.Via, Who: v.Who, Person: v.Person, From: call.Remote.String(), Action: call.Procedure, Request: call.Arguments}
	switch ctx = manage.WithAuthor(ctx, v.Author); {
	case v.stranger:
		record.From = call.Remote.Addr().String()
		g.Audit.Stranger(record, adminrpc.ErrAccess.Name(), v.refusal)
		return ctx, nil, adminrpc.ErrAccess
	case v.refusal != "":
		g.Audit.Refused(record, adminrpc.ErrAccess.Name(), v.refusal)
		return ctx, nil, adminrpc.ErrAccess
	case call.Needs != adminrpc.AccessChange:
		return ctx, func(outcome error) {
			if failure, ok := errors.AsType[*adminrpc.Error](outcome); ok && failure.Status == adminrpc.ErrAccess {
				g.Audit.Refused(record, failure.Status.Name(), cmp.Or[error](failure.Err, failure).Error())
			}
		}, nil
	}
	change, err := g.Audit.Begin(record)
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		err = &adminrpc.Error{Status: adminrpc.ErrNoSpace, Err: err}
	} else if err != nil {
		err = &adminrpc.Error{Status: adminrpc.ErrIO, Err: err}
	}
	return ctx, func(outcome error) {
		if failure, ok := errors.AsType[*adminrpc.Error](outcome); ok {
			change.End(failure.Status.Name(), cmp.Or[error](failure.Err, failure).Error())
		} else {
			change.End(audit.OK, "")
		}
	}, err
}
