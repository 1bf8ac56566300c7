package gateway

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/fedgate/fedgate/internal/api/audit"
	"github.com/fedgate/fedgate/internal/api/control"
)

const (
	// auditFile is the audit log's name in the state directory.
	auditFile = "audit.log"
	auditOK   = "ok"
)

// startAudit opens the audit log, and makes the control server that reports to it.
func (g *Gateway) startAudit(context.Context) (err error) {
	path := cmp.Or(g.cfg.AuditLog, filepath.Join(g.cfg.State, auditFile))
	if g.admin.audit, err = audit.Open(audit.Config{Path: path, Logger: g.log.Named("audit")}); err != nil {
		return fmt.Errorf("%w; choose another file with --audit-log", err)
	}
	g.closeOnShutdown(g.admin.audit.Close)
	g.control = control.NewServer(control.ServerConfig{
		Explain: explainError,
		Auditor: controlAuditor{g.admin.audit},
		Logger:  g.log.Named("control"),
	})
	return nil
}

type auditKey struct{}

// auditItems records parts of a bulk change, a line for each, after they have been
// committed. ctx is that of a route that Changes. After an error the change must stop.
func (g *Gateway) auditItems(ctx context.Context, items ...string) error {
	change, ok := ctx.Value(auditKey{}).(*audit.Change)
	if !ok {
		return errors.New("a change was made by a route that is not audited")
	}
	if err := change.Items(items...); err != nil {
		return &control.Error{Code: control.Unavailable, Message: err.Error() + "; the change was stopped part of the way"}
	}
	return nil
}

// controlAuditor implements control.Auditor.
type controlAuditor struct{ log *audit.Log }

func (a controlAuditor) Begin(ctx context.Context, route, request string) (context.Context, func(*control.Error), error) {
	change, err := a.log.Begin(controlCall(ctx, route, request))
	if err != nil {
		err = &control.Error{Code: control.Unavailable, Message: err.Error() + "; nothing was changed"}
	}
	return context.WithValue(ctx, auditKey{}, change), func(failure *control.Error) {
		if failure == nil {
			change.End(auditOK, "")
		} else {
			change.End(string(failure.Code), failure.Message)
		}
	}, err
}

func (a controlAuditor) Refused(ctx context.Context, route string, refusal *control.Error) {
	const maxRoute = 64 // it is whatever the caller asked for
	a.log.Refused(controlCall(ctx, route[:min(len(route), maxRoute)], ""), string(refusal.Code), refusal.Message)
}

func controlCall(ctx context.Context, route, request string) audit.Call {
	call := audit.Call{Via: "control", Action: route, Request: request}
	if caller, ok := control.CallerOf(ctx); ok {
		call.Who, call.From = auditUser(caller.UID), fmt.Sprintf("pid %d", caller.PID)
	}
	return call
}

func auditUser(uid uint32) string { return fmt.Sprintf("uid %d", uid) }
