package bench_test

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/fedgate/fedgate/bench"
	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/slapd"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/pathname"
)

const junctionCount = 150 // more than a page

// startGateway serves junctions in /home, beside one directory.
func startGateway(t *testing.T) (*lab.Gateway, *control.Client) {
	t.Helper()
	g := lab.StartGateway(t, lab.GatewayConfig{})
	client := control.NewClient(g.State)
	t.Cleanup(client.Close)
	for i := range junctionCount {
		location, err := fedfs.ParseLocation(fmt.Sprint("127.0.0.2:/export/user", i))
		if err == nil {
			request := manage.AddJunctionRequest{Path: pathname.MustParse(fmt.Sprint("/home/user", i)), Locations: []fedfs.Location{location}}
			_, err = control.AddJunction.Call(t.Context(), client, request)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	g.Run(t, "mkdir", "/home/directory")
	return g, client
}

func TestWorkloads(t *testing.T) {
	g, client := startGateway(t)
	for _, cfg := range []bench.Config{
		{Workload: bench.Referral, Depth: 64, Count: 500},
		{Workload: bench.Referral, Depth: 2, Count: 20, Rate: 1000, Distribution: bench.Zipf},
		{Workload: bench.Cold, Depth: 2},
		{Workload: bench.Crossing, Depth: 4, Count: 50},
		{Workload: bench.ReadDir, Count: 12},
		{Workload: bench.Mount, Count: 20},
		{Workload: bench.Idle, Count: 20, Hold: time.Millisecond},
	} {
		for cfg.Minor = range 3 {
			t.Run(fmt.Sprintf("%s/4.%d", cfg.Workload, cfg.Minor), func(t *testing.T) {
				cfg.Address, cfg.Path, cfg.ServerPID = g.Addr(), "/home", g.PID()
				cfg.Connections, cfg.Duration, cfg.Timeout = 3, lab.Patience, lab.Patience
				r, err := bench.Run(t.Context(), cfg)
				if err != nil {
					t.Fatal(err)
				}
				operations, junctions, entries := int64(cfg.Count), junctionCount, int64(0)
				switch cfg.Workload {
				case bench.Cold:
					operations = junctionCount - 8
				case bench.ReadDir:
					junctions, entries = 0, 6*(junctionCount+1) // a listing is two pages
				}
				if r.Operations != operations || r.Errors != 0 || r.Junctions != junctions || r.Entries != entries {
					t.Errorf("got %+v, want %d operations, %d junctions and %d entries", r, operations, junctions, entries)
				}
				if r.Server.Resident == 0 || r.Server.Peak < r.Server.Resident {
					t.Errorf("the server's usage is %+v", r.Server)
				}
				if status, err := control.GetStatus.Call(t.Context(), client, control.None{}); err != nil || status.Sessions != 0 {
					t.Errorf("%d sessions are left: %v", status.Sessions, err)
				}
			})
		}
	}
}

func TestIdleClientsHaveTheirOwnAddresses(t *testing.T) {
	g := lab.StartGateway(t, lab.GatewayConfig{Args: []string{"--max-connections-per-address", "1"}})
	g.Run(t, "junction", "add", "/a", "127.0.0.2:/a")
	cfg := bench.Config{Address: g.Addr(), Workload: bench.Idle, Minor: 1, Count: 30, Hold: time.Millisecond, Duration: lab.Patience, Timeout: lab.Patience}
	if r, err := bench.Run(t.Context(), cfg); err != nil || r.Operations != 30 {
		t.Fatalf("got %+v, %v", r, err)
	}
}

func TestCommand(t *testing.T) {
	g, _ := startGateway(t)
	nsdb := slapd.Start(t, slapd.Config{})
	g.Run(t, "nsdb", "add", nsdb.Name.String())
	for name, ttl := range map[string]uint32{"cached": 300, "uncached": 0} {
		fsn := nsdb.AddFileset(t, ttl, "nfs://127.0.0.3//"+name)
		g.Run(t, "junction", "add", "/ldap/"+name, "--fsn", fsn.UUID.String(), "--nsdb", nsdb.Name.String())
	}
	list := func(text string) string {
		name := filepath.Join(t.TempDir(), "junctions")
		if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		return name
	}
	command := func(path string, args ...string) []string {
		return append([]string{"bench", g.Addr() + ":" + path, "--count", "20", "--duration", "2m", "--timeout", "2m"}, args...)
	}

	var r bench.Result
	if err := json.Unmarshal([]byte(g.Run(t, command("/home", "--json", "--changes", "/scratch")...)), &r); err != nil {
		t.Fatal(err)
	}
	if left := g.Run(t, "ls", "/scratch"); r.Operations != 20 || r.Changes.Operations == 0 || strings.Contains(left, "bench") {
		t.Errorf("got %+v with changes %+v, and left %q", r, r.Changes, left)
	}
	for _, c := range []struct {
		args   []string
		status int
		want   string
	}{
		{command("/home/user7", "--pid", fmt.Sprint(g.PID())), 0, "MB resident"},
		{command("/ldap", "--junctions", list("cached\t127.0.0.3:/cached\n\nuncached\t127.0.0.3:/uncached\n")), 0, "2 junctions"},
		{command("/", "--junctions", list("/home/user1\t127.0.0.2:/export/user2\n")), 1, "not the expected"},
		{command("/home", "--junctions", list("directory\n")), 1, "no locations"},
		{command("/home", "--junctions", list("")), 1, "names no junction"},
		{command("/home", "--changes", "/home/user1"), 1, "a change failed"},
		{command("/home/directory"), 1, "no junction"},
		{command("/missing"), 1, "NOENT"},
		{command("/home", "--depth", "65"), 2, "depth"},
		{[]string{"bench"}, 2, "1 arg"},
	} {
		if got := g.Try(t, c.args...); got.Status != c.status || !strings.Contains(got.Stdout+got.Stderr, c.want) {
			t.Errorf("%v: want status %d and %q, got %v", c.args, c.status, c.want, got)
		}
	}
}
