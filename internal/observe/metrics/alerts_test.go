package metrics

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/namespace/statedir"
	"github.com/fedgate/fedgate/internal/namespace/store/etcdstore"
	"github.com/fedgate/fedgate/internal/observe"
	"github.com/fedgate/fedgate/internal/referral"
	"github.com/fedgate/fedgate/internal/referral/health"
	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/resolver"
)

// target is what Prometheus scrapes.
type target struct {
	observe.Snapshot
	referrals Referrals
	up        int
}

func healthyTarget() *target {
	server, _ := fedfs.ParseServer("s.test")
	nsdb, _ := fedfs.ParseNSDBName("n.test")
	return &target{up: 1, Snapshot: observe.Snapshot{
		Servers:  []referral.ServerState{{Status: health.Status{Server: server, State: health.Up}}},
		NSDBs:    []resolver.NSDBState{{Name: nsdb, Up: true, CertificateExpiry: time.Unix(0, 0).AddDate(0, 0, 31)}}, // promtool's clock starts at 0
		Kerberos: []gss.State{{Service: "nfs"}},
		Group:    &observe.Group{State: etcdstore.Current},

		CertificateExpiry: time.Unix(0, 0).AddDate(0, 0, 31),
	}}
}

func (g *target) samples(t *testing.T) map[string]string {
	samples := map[string]string{`up{job="fedgate"}`: fmt.Sprint(g.up)}
	for _, m := range regexp.MustCompile(`(?m)^(fedgate_.*) (\S+)$`).FindAllStringSubmatch(scraped(t, g.Snapshot, &g.referrals), -1) {
		samples[m[1]] = m[2]
	}
	return samples
}

// Each fault follows a healthy scrape, and must raise just its own alert.
func TestAlertRules(t *testing.T) {
	lab.Need(t, "promtool")
	rules, err := filepath.Abs("../../../packaging/prometheus/alerts.yml")
	lab.Must(t, err)
	faults := []struct {
		alert string
		cause func(*target)
	}{
		{"", func(*target) {}},
		{"", func(g *target) { g.Servers[0].State, g.Servers[0].Drained = health.Down, true }},
		{"FileServerDown", func(g *target) { g.Servers[0].State = health.Down }},
		{"GatewayDown", func(g *target) { g.up = 0 }},
		{"JunctionsUnreachable", func(g *target) { g.Unreachable = 1 }},
		{"EmptyReferrals", func(g *target) { g.referrals.empty.Add(1) }},
		{"NSDBDown", func(g *target) { g.NSDBs[0].Up, g.NSDBs[0].Error = false, "down" }},
		{"NSDBCertificateExpires", func(g *target) { g.NSDBs[0].CertificateExpiry = time.Unix(0, 0).AddDate(0, 0, 29) }},
		{"CertificateExpires", func(g *target) { g.CertificateExpiry = time.Unix(0, 0).AddDate(0, 0, 29) }},
		{"KeytabTrouble", func(g *target) { g.Kerberos[0].Unreadable = "gone" }},
		{"KeytabTrouble", func(g *target) { g.Kerberos[0].Lacking = "old" }},
		{"StoreTrouble", func(g *target) { g.Store.Troubles = make([]statedir.Trouble, 1) }},
		{"GroupTrouble", func(g *target) { g.Group.State = etcdstore.CutOff }},
		{"GroupTrouble", func(g *target) { g.Group.CopyProblem = "full" }},
		{"GroupTrouble", func(g *target) { g.Group.Disputes = []string{"b"} }},
	}
	var script strings.Builder
	fmt.Fprintf(&script, "rule_files: [%q]\ntests:\n", rules)
	before, raised := healthyTarget().samples(t), map[string]bool{}
	for _, f := range faults {
		g, want := healthyTarget(), ""
		f.cause(g)
		script.WriteString("- interval: 1m\n  input_series:\n")
		for series, value := range g.samples(t) {
			fmt.Fprintf(&script, "  - {series: %q, values: '%s %s+0x10'}\n", series, cmp.Or(before[series], "_"), value)
		}
		if f.alert != "" {
			want, raised[f.alert] = fmt.Sprintf(`{labels: '{alertname="Fedgate%s"}', value: 1}`, f.alert), true
		}
		fmt.Fprintf(&script, "  promql_expr_test:\n  - {expr: %q, eval_time: 10m, exp_samples: [%s]}\n",
			`count by (alertname) (max_over_time(ALERTS{alertstate="firing"}[1h]))`, want)
	}
	file := t.TempDir() + "/test.yml"
	lab.Must(t, os.WriteFile(file, []byte(script.String()), 0o600))
	lab.WantText(t, lab.Run(t, "promtool", "check", "rules", rules), fmt.Sprintf("SUCCESS: %d rules found", len(raised)))
	lab.WantText(t, lab.Run(t, "promtool", "test", "rules", file), "SUCCESS")
}
