package control

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/fedgate/fedgate/internal/api/audit"
	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/namespace"
)

// maxSummaryBytes is how much of a request's JSON goes into the audit log.
const maxSummaryBytes = 12 << 10

// serve reads a request, checks the caller's rights, and has handle carry it out. A change is audited, with what the
// request's AuditSummary returns if it has one, and otherwise with the start of its JSON.
// handle may record the parts of a change, once they are committed.
func serve[Request any](s *Server, w http.ResponseWriter, r *http.Request, e Endpoint, handle func(context.Context, Request, *audit.Change) error) (failed *failure.Error) {
	var (
		body   head
		change *audit.Change
	)
	request, err := readRequest[Request](w, r, requestLimit[Request](r.Context(), s.manager), &body)
	summary := body.String()
	if own, ok := any(&request).(interface{ AuditSummary() string }); ok && err == nil {
		summary = own.AuditSummary()
	}
	if err == nil {
		if refusal := s.manager.Allow(r.Context(), e.Needs, pathsOf(request)...); refusal != nil {
			return s.refuse(r, summary, refusal)
		}
	}
	if e.Changes {
		var unwritable error
		if change, unwritable = s.audit.Begin(auditCall(r, summary)); unwritable != nil {
			err = failure.Newf(failure.Unavailable, "%v; nothing was changed", unwritable)
		}
		failed = failure.Newf(failure.Unavailable, "the gateway failed; see its log") // stands after a panic
		defer func() {
			outcome := cmp.Or(failed, &failure.Error{Code: audit.OK})
			change.End(string(outcome.Code), outcome.Message)
		}()
	}
	if err == nil {
		err = handle(r.Context(), request, change)
	}
	if errors.Is(err, namespace.ErrForbidden) && !e.Changes {
		return s.refuse(r, summary, err)
	} else if err != nil {
		return failure.Of(err)
	}
	return nil
}

// auditItem records the parts of a change that an item of a stream reports, if it has
// AuditItems. After an error the change must stop.
func auditItem[Item any](change *audit.Change, item Item) error {
	if parts, ok := any(item).(interface{ AuditItems() []string }); ok && change != nil {
		if err := change.Items(parts.AuditItems()...); err != nil {
			return failure.Newf(failure.Unavailable, "%v; the change was stopped part of the way", err)
		}
	}
	return nil
}

// head is an io.Writer that keeps only the start of what it is given.
type head struct {
	kept []byte
	size int
}

func (h *head) Write(data []byte) (int, error) {
	h.kept = append(h.kept, data[:min(len(data), maxSummaryBytes-len(h.kept))]...)
	h.size += len(data)
	return len(data), nil
}

func (h *head) String() string {
	if h.size > len(h.kept) {
		return fmt.Sprintf("%s... (%d bytes)", bytes.ToValidUTF8(h.kept, nil), h.size)
	}
	return string(bytes.TrimSpace(h.kept))
}
