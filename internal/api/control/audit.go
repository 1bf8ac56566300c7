package control

import (
	"bytes"
	"context"
	"fmt"
	"net/http"
)

// maxSummaryBytes is how much of a request's JSON an Auditor is shown.
const maxSummaryBytes = 12 << 10

// Auditor is told of every call to a route that Changes, and of every caller who is
// turned away. The contexts have the Caller.
type Auditor interface {
	// Begin comes before the handler, which runs with the returned context, and only
	// if there is no error. end gets the outcome, nil for success, in any case.
	//
	// request is what the request's AuditSummary() string method returns if it has
	// one, and otherwise the start of its JSON.
	Begin(ctx context.Context, route, request string) (_ context.Context, end func(*Error), err error)
	Refused(ctx context.Context, route string, refusal *Error)
}

// serve reads a request and has handle carry it out, under the eyes of the Auditor
// if it is a change.
func serve[Request any](s *Server, w http.ResponseWriter, r *http.Request, route string, changes bool, handle func(context.Context, Request) error) (failure *Error) {
	ctx := r.Context()
	var body head
	request, err := readRequest[Request](w, r, &body)
	if changes && s.cfg.Auditor != nil {
		summary := body.String()
		if own, ok := any(&request).(interface{ AuditSummary() string }); ok && err == nil {
			summary = own.AuditSummary()
		}
		audited, end, refusal := s.cfg.Auditor.Begin(ctx, route, summary)
		failure = &Error{Unavailable, "the gateway failed; see its log"} // stands after a panic
		defer func() { end(failure) }()
		if ctx = audited; refusal != nil {
			err = refusal
		}
	}
	if err == nil {
		err = handle(ctx, request)
	}
	if err != nil {
		return s.cfg.Explain(err)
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
