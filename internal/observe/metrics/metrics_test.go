package metrics

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/observe"
	"github.com/fedgate/fedgate/internal/referral"
	"github.com/fedgate/fedgate/internal/referral/health"
	"github.com/fedgate/fedgate/nfs4"
	"github.com/fedgate/fedgate/resolver"
)

func scraped(t *testing.T, s observe.Snapshot, r *Referrals, want ...string) string {
	t.Helper()
	w := httptest.NewRecorder()
	Handler(Config{Snapshot: func() observe.Snapshot { return s }, Referrals: r}).ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	for _, line := range want {
		if !strings.Contains(w.Body.String(), "\nfedgate_"+line+"\n") {
			t.Fatalf("no %s in (%d)\n%s", line, w.Code, w.Body)
		}
	}
	return w.Body.String()
}

func TestLabelsAreBounded(t *testing.T) {
	var s observe.Snapshot
	for i := range 1000 {
		server, _ := fedfs.ParseServer(fmt.Sprintf("s%d.test", i))
		nsdb, _ := fedfs.ParseNSDBName(fmt.Sprintf("n%d.test", i))
		s.Servers = append(s.Servers, referral.ServerState{Status: health.Status{Server: server, State: health.Up}})
		s.NSDBs = append(s.NSDBs, resolver.NSDBState{Name: nsdb, Up: true, CertificateExpiry: time.Unix(1000, 0)})
	}
	s.Servers[0].State, s.Servers[999].State = health.Unknown, health.Down
	s.NSDBs[999].Up, s.NSDBs[999].Error = false, "it is down"
	text := scraped(t, s, nil,
		`targets{state="up"} 998`, `targets{state="unknown"} 1`, `target_up{server="s999.test"} 0`, `target_up{server="s1.test"} 1`,
		`nsdbs{state="down"} 1`, `nsdb_up{nsdb="n999.test"} 0`, `nsdb_certificate_expiry_timestamp_seconds{nsdb="n0.test"} 1000`)
	servers, nsdbs := strings.Count(text, "fedgate_target_up{"), strings.Count(text, "fedgate_nsdb_up{")
	if servers != maxLabelledServers || nsdbs != maxLabelledNSDBs || strings.Contains(text, `"s0.test"`) {
		t.Errorf("%d servers and %d NSDBs have series, or one whose state is unknown", servers, nsdbs)
	}
}

// locator has an answer at once for a query without a name, and no locations.
type locator struct{ nfs4.Locator }

func (locator) Cached(q nfs4.Query, _ *nfs4.Referral) bool { return q.Name == nil }

type node struct {
	nfs4.Node
	kind nfs4.Kind
}

func (n node) Stat() nfs4.Stat { return nfs4.Stat{Kind: n.kind} }

func TestReferrals(t *testing.T) {
	r, answers := Referrals{Next: locator{}}, make([]nfs4.Referral, 1000)
	directory := nfs4.Query{Node: node{kind: nfs4.Directory}}
	for range 4 {
		r.Cached(directory, &answers[0])
		r.Cached(nfs4.Query{Name: []byte("waits")}, &answers[0])
	}
	r.Cached(nfs4.Query{Node: node{kind: nfs4.Junction}}, &answers[0])
	for _, took := range []time.Duration{time.Millisecond, 2 * time.Millisecond, time.Minute} {
		r.waited.observe(took)
	}
	scraped(t, observe.Snapshot{}, &r,
		`referrals_total{answer="immediate"} 5`, `referral_duration_seconds_count{answer="immediate"} 5`,
		`referrals_total{answer="waited"} 3`, `referral_duration_seconds_sum{answer="waited"} 60.003`,
		`referral_duration_seconds_bucket{answer="waited",le="0.0005"} 0`, `referral_duration_seconds_bucket{answer="waited",le="0.001"} 1`,
		`referral_duration_seconds_bucket{answer="waited",le="20"} 2`, `referrals_empty_total 1`)

	const many = 640_000
	for i := range many {
		r.Cached(directory, &answers[i%len(answers)])
	}
	if timed, _, _ := r.sampled.read(); r.immediateCount() != many+5 || timed < many/sampleEvery || timed > many/sampleEvery+shards*(timeFirst+1) {
		t.Errorf("%d were counted and %d timed", r.immediateCount(), timed)
	}
	if n := testing.AllocsPerRun(5000, func() { r.Cached(directory, &answers[0]) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}
