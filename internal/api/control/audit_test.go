package control

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"go.uber.org/zap"
)

type notingAuditor struct {
	notes   []string
	refusal error
}

type auditedKey struct{}

func (a *notingAuditor) Begin(ctx context.Context, route, request string) (context.Context, func(*Error), error) {
	a.notes = append(a.notes, "begin "+route+" "+request)
	return context.WithValue(ctx, auditedKey{}, true), func(e *Error) { a.notes = append(a.notes, fmt.Sprint("end ", e)) }, a.refusal
}

func (a *notingAuditor) Refused(_ context.Context, route string, _ *Error) {
	a.notes = append(a.notes, "refused "+route)
}

type summarised struct{ Text string }

func (s summarised) AuditSummary() string { return fmt.Sprint(len(s.Text), " bytes") }

func TestAuditor(t *testing.T) {
	a := new(notingAuditor)
	s := NewServer(ServerConfig{Auditor: a, Logger: zap.NewNop(), Explain: func(err error) *Error { return &Error{Refused, err.Error()} }})
	handle := func(ctx context.Context, text string) (string, error) {
		a.notes = append(a.notes, fmt.Sprint("handled ", ctx.Value(auditedKey{})))
		if text == "fail" {
			return "", errors.New("failed")
		}
		return text, nil
	}
	Handle(s, Route[string, string]{Name: "look"}, handle)
	Handle(s, Route[string, string]{Name: "change", Changes: true}, handle)
	HandleStream(s, Stream[summarised, None]{Name: "bulk", Changes: true}, func(ctx context.Context, r summarised, _ func(None) error) error {
		_, err := handle(ctx, r.Text)
		return err
	})

	long := `"` + strings.Repeat("x", 1<<20) + `"`
	for _, tc := range []struct {
		uid         uint32
		refusal     error
		route, body string
		want        []string
	}{
		{0, nil, "look", `"a"`, []string{"handled <nil>"}},
		{0, nil, "change", `"a"`, []string{`begin change "a"`, "handled true", "end <nil>"}},
		{0, nil, "change", `"fail"`, []string{`begin change "fail"`, "handled true", "end failed"}},
		{0, nil, "change", `"a`, []string{`begin change "a`, "end bad request: unexpected EOF"}},
		{0, nil, "change", long, []string{"begin change " + long[:maxSummaryBytes] + "... (1048578 bytes)", "handled true", "end <nil>"}},
		{0, nil, "bulk", `{"Text":"fail"}`, []string{"begin bulk 4 bytes", "handled true", "end failed"}},
		{0, errors.New("full"), "change", `"a"`, []string{`begin change "a"`, "end full"}},
		{0, errors.New("full"), "bulk", `{}`, []string{"begin bulk 0 bytes", "end full"}},
		{1 << 31, nil, "look", `"a"`, []string{"refused look"}},
	} {
		a.notes, a.refusal = nil, tc.refusal
		ctx := context.WithValue(t.Context(), callerKey{}, Caller{UID: tc.uid})
		s.serveOwner(httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, http.MethodPost, "/v1/"+tc.route, strings.NewReader(tc.body)))
		if !slices.Equal(a.notes, tc.want) {
			t.Errorf("got %.80q, want %.80q", a.notes, tc.want)
		}
	}
}
