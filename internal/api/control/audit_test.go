package control

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/api/audit"
	"github.com/fedgate/fedgate/internal/api/peer"
)

type summarised struct{ Text string }

func (s summarised) AuditSummary() string { return fmt.Sprint(len(s.Text), " bytes") }
func (s summarised) AuditItems() []string { return []string{s.Text} }

func TestAudit(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	log, err := audit.Open(audit.Config{Path: path, Logger: zap.NewNop()})
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	s, handled := NewServer(log, zap.NewNop()), false
	handle := func(_ context.Context, text string) (string, error) {
		if handled = true; text == "fail" {
			return "", errors.New("failed")
		}
		return text, nil
	}
	Handle(s, Route[string, string]{Name: "look"}, handle)
	Handle(s, Route[string, string]{Name: "change", Changes: true}, handle)
	for name, changes := range map[string]bool{"bulk": true, "plan": false} {
		HandleStream(s, Stream[summarised, summarised]{Name: name, Changes: changes}, func(ctx context.Context, r summarised, send func(summarised) error) error {
			_, err := handle(ctx, r.Text)
			return errors.Join(err, send(summarised{"part"}))
		})
	}
	call := func(uid uint32, route, body string) {
		handled = false
		ctx := context.WithValue(t.Context(), processKey{}, peer.Process{UID: uid})
		s.serveOwner(httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, http.MethodPost, "/v1/"+route, strings.NewReader(body)))
	}

	long := `"` + strings.Repeat("x", 1<<20) + `"`
	for _, tc := range []struct {
		uid         uint32
		route, body string
		handled     bool
		want        []string
	}{
		{0, "look", `"a"`, true, nil},
		{0, "plan", `{}`, true, nil},
		{0, "change", `"a"`, true, []string{`begin change "a"`, "end change ok"}},
		{0, "change", `"fail"`, true, []string{`begin change "fail"`, "end change refusedfailed"}},
		{0, "change", `"a`, false, []string{`begin change "a`, "end change refusedbad request: unexpected EOF"}},
		{0, "change", long, true, []string{"begin change " + long[:maxSummaryBytes] + "... (1048578 bytes)", "end change ok"}},
		{0, "bulk", `{"Text":"fail"}`, true, []string{"begin bulk 4 bytes", "item bulk part", "end bulk refusedfailed"}},
		{1 << 31, "look", `"a"`, false, []string{"refused look forbiddenonly root and the gateway's own user may use its control socket"}},
	} {
		_ = os.Remove(path)
		call(tc.uid, tc.route, tc.body)
		written, _ := os.ReadFile(path)
		var got []string
		for text := range bytes.Lines(written) {
			var l struct{ Event, Action, Request, Item, Result, Error string }
			if err := json.Unmarshal(text, &l); err != nil {
				t.Fatal(err)
			}
			got = append(got, l.Event+" "+l.Action+" "+cmp.Or(l.Result+l.Error, l.Item, l.Request))
		}
		if !slices.Equal(got, tc.want) || handled != tc.handled {
			t.Errorf("got %.80q and handled %v, want %.80q", got, handled, tc.want)
		}
	}

	if err := errors.Join(os.Remove(path), os.Mkdir(path, 0o700)); err != nil {
		t.Fatal(err)
	}
	for route, body := range map[string]string{"change": `"a"`, "bulk": `{}`} {
		if call(0, route, body); handled {
			t.Errorf("%s was carried out, though it could not be recorded", route)
		}
	}
}
