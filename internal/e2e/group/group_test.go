//go:build linux

package group

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/etcd"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store/etcdstore"
	"github.com/fedgate/fedgate/internal/nfs/nfsclient"
	"github.com/fedgate/fedgate/internal/pathname"
)

var addresses atomic.Int32

// alone describes a single gateway. No other process takes its port between restarts.
func alone() lab.GatewayConfig {
	config := lab.GatewayConfig{}
	if !guest.Inside() {
		config.Listen = []string{fmt.Sprintf("127.0.10.%d:0", 1+addresses.Add(1)%250)}
	}
	return config
}

func groupMember(name, urls string, args ...string) lab.GatewayConfig {
	config := alone()
	config.Args = append([]string{"--etcd", urls, "--gateway-name", name}, args...)
	return config
}

func awaitGroupState(t testing.TB, g *lab.Gateway, state string) {
	t.Helper()
	lab.Eventually(t, func() error {
		if group := rig.Status(t, g).Group; string(group.State) != state {
			return fmt.Errorf("the gateway is not %s: %+v", state, group)
		}
		return nil
	})
}

// awaitSameBackup waits until the gateways store the same, identities included.
func awaitSameBackup(t testing.TB, gateways ...*lab.Gateway) {
	t.Helper()
	content := func(g *lab.Gateway) string {
		var all strings.Builder
		client := control.NewClient(g.State)
		defer client.Close()
		_, err := client.Backup(t.Context(), func(r io.Reader) error {
			_, err := io.Copy(&all, r)
			return err
		})
		lab.Must(t, errors.Join(err, json.NewEncoder(&all).Encode(entriesOf(t, g))))
		return all.String()
	}
	lab.Eventually(t, func() error {
		want := content(gateways[0])
		for _, g := range gateways[1:] {
			if content(g) != want {
				return fmt.Errorf("%v differs from %v", g.Args, gateways[0].Args)
			}
		}
		return nil
	})
}

func wantGroupFailure(t testing.TB, result lab.Result, status int, text string) {
	t.Helper()
	if result.Status != status || !strings.Contains(result.Stderr, text) {
		t.Fatalf("got %v\nwant status %d and %q", result, status, text)
	}
}

// refusedStart runs serve in the state directory of g, which is stopped.
func refusedStart(t testing.TB, g *lab.Gateway, args ...string) lab.Result {
	t.Helper()
	return g.Try(t, append([]string{"serve", "--listen", "127.0.0.1:0", "--rpcbind=false"}, args...)...)
}

func referralAt(ctx context.Context, address, path string) error {
	client, err := nfsclient.Dial(ctx, address, nfsclient.Options{})
	if err != nil {
		return err
	}
	defer client.Close()
	result, err := client.Resolve(ctx, pathname.MustParse(path))
	if err == nil && (!result.Referral || len(result.Locations) != 1) {
		err = fmt.Errorf("%s is no referral to one location: %+v", path, result)
	}
	return err
}

// groupLoad makes changes through all gateways, many of them in conflict.
type groupLoad struct {
	t      *testing.T
	states []string
	rounds atomic.Int64

	mu           sync.Mutex
	acknowledged []string
}

// round has the gateways race for a junction and for two below it.
func (l *groupLoad) round(ctx context.Context, n int64) {
	top := fmt.Sprintf("/race/%d", n)
	paths := []string{top, top + "/below", top + "/below"}
	results := make([]error, len(l.states))
	var rivals sync.WaitGroup
	for i, state := range l.states {
		rivals.Go(func() {
			results[i] = l.add(ctx, state, paths[(i+int(n))%len(paths)])
			_ = l.add(ctx, state, fmt.Sprintf("/own/%d/%d", i, n))
		})
	}
	rivals.Wait()
	won, refused := 0, 0
	for _, err := range results {
		if refusal, ok := errors.AsType[*failure.Error](err); ok && refusal.Code != failure.Unavailable {
			refused++
		} else if err == nil {
			won++
		}
	}
	if won > 1 || refused == len(results) {
		l.t.Errorf("the race for %s ended with %v", top, results)
	}
}

func (l *groupLoad) add(ctx context.Context, state, path string) error {
	client := control.NewClient(state)
	defer client.Close()
	// Giving up early keeps the others busy while one gateway waits for etcd.
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	location, _ := fedfs.ParseLocation("127.0.0.2:" + path)
	_, err := control.AddJunction.Call(ctx, client, manage.AddJunctionRequest{Path: pathname.MustParse(path), Locations: []fedfs.Location{location}})
	if err == nil {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.acknowledged = append(l.acknowledged, path)
	}
	return err
}

func (l *groupLoad) paths() []string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.acknowledged)
}

// progress waits until a few more changes have been acknowledged.
func (l *groupLoad) progress() {
	l.t.Helper()
	want := len(l.paths()) + 5
	lab.Eventually(l.t, func() error {
		if len(l.paths()) < want {
			return errors.New("no changes are being made")
		}
		return nil
	})
}

func TestGroupUnderFaults(t *testing.T) {
	t.Parallel()
	cluster := etcd.Start(t, etcd.Config{Members: 3})
	route := cluster.NewRoute(t)
	a, b, c := lab.StartGateway(t, groupMember("a", route.URLs())),
		lab.StartGateway(t, groupMember("b", cluster.URLs())), lab.StartGateway(t, groupMember("c", cluster.URLs()))
	rig.AddJunction(t, a, "/steady", "127.0.0.2:/steady")
	lab.Must(t, referralAt(t.Context(), a.Addr(), "/steady"))
	awaitSameBackup(t, a, b, c)

	load := &groupLoad{t: t, states: []string{a.State, b.State, c.State}}
	ctx, stop := context.WithCancel(t.Context())
	var workers sync.WaitGroup
	defer workers.Wait()
	defer stop()
	repeat := func(f func()) {
		workers.Go(func() {
			for ; ctx.Err() == nil; time.Sleep(50 * time.Millisecond) {
				f()
			}
		})
	}
	for range 2 {
		repeat(func() { load.round(ctx, load.rounds.Add(1)) })
	}
	for _, address := range []string{a.Addr(), b.Addr()} { // these two are never killed
		repeat(func() {
			if err := referralAt(ctx, address, "/steady"); err != nil && ctx.Err() == nil {
				t.Errorf("a look-up on %s failed: %v", address, err)
			}
		})
	}

	load.progress()
	for _, member := range cluster.Members { // the leader is among them
		member.Kill(t)
		load.progress()
		cluster.Restart(t)
	}
	followed := cluster.Members[max(slices.Index(cluster.Addresses(), rig.Status(t, b).Group.Member), 0)]
	followed.CutOff()
	c.Crash(t)
	route.CutOff()
	awaitGroupState(t, a, "cut-off")
	load.progress()
	followed.Heal()
	cluster.Compact(t)
	c.Restart(t)
	route.Heal()
	awaitGroupState(t, a, "current")
	load.progress()

	cluster.Members[0].Kill(t)
	cluster.Members[1].Kill(t)
	c.Crash(t)
	c.Restart(t)
	lab.Must(t, referralAt(ctx, c.Addr(), "/steady"))
	if status := c.Run(t, "status"); !strings.Contains(status, "running from the local copy") || !strings.Contains(c.Log(), "starting from the local copy") {
		t.Errorf("the gateway does not say that it runs from its local copy:\n%s", status)
	}
	wantGroupFailure(t, b.Try(t, "mkdir", "/refused"), 1, "quorum")
	cluster.Restart(t)
	load.progress()
	stop()
	workers.Wait()

	fresh := lab.StartGateway(t, groupMember("d", cluster.URLs()))
	awaitSameBackup(t, fresh, a, b, c)
	listing := strings.Fields(fresh.Run(t, "ls", "-R"))
	for _, path := range load.paths() {
		if !slices.Contains(listing, path) {
			t.Errorf("%s was acknowledged, and is lost", path)
		}
	}
	lab.Eventually(t, func() error {
		want := []etcdstore.Gateway{{Name: "a", Self: true, Up: true}, {Name: "b", Up: true}, {Name: "c", Up: true}, {Name: "d", Up: true}}
		for i := range want {
			want[i].Format = namespace.FormatVersion
		}
		if got := rig.Status(t, a).Group.Gateways; !slices.Equal(got, want) {
			return fmt.Errorf("the group is %+v", got)
		}
		return nil
	})
	t.Logf("%d changes acknowledged in %d rounds", len(load.paths()), load.rounds.Load())
}

func TestGroupTLS(t *testing.T) {
	t.Parallel()
	cluster := etcd.Start(t, etcd.Config{TLS: true})
	ca, client := []string{"--etcd-ca", cluster.CAFile}, []string{"--etcd-cert", cluster.CertFile, "--etcd-key", cluster.KeyFile}
	g := lab.StartGateway(t, groupMember("a", cluster.URLs(), slices.Concat(ca, client)...))
	g.Run(t, "mkdir", "/a")
	other := lab.StartGateway(t, groupMember("b", cluster.URLs(), slices.Concat(ca, client, []string{"--etcd-prefix", "/fedgate2"})...))
	lab.WantLines(t, other.Run(t, "ls"))
	g.Stop(t)
	other.Stop(t)

	strict := []string{"serve", "--listen", "127.0.0.1:0", "--rpcbind=false", "--etcd", cluster.URLs(), "--etcd-must-catch-up"}
	for process, text := range map[*lab.Process]string{
		lab.Start(t, g.Command(slices.Concat(strict, client)...)): "unknown authority",
		lab.Start(t, other.Command(slices.Concat(strict, ca)...)): "starting from the local copy is turned off",
	} {
		if status := process.Wait(t); status != 1 || !strings.Contains(process.Log(), text) {
			t.Errorf("serve ended with status %d, want 1 and %q", status, text)
		}
	}
	for text, args := range map[string][]string{
		"not of the form":                  {"--etcd", "127.0.0.1:2379"},
		"no port":                          {"--etcd", "http://127.0.0.1:65536"},
		"or https for all":                 {"--etcd", "http://127.0.0.1:1,https://127.0.0.1:1"},
		"needs https":                      {"--etcd", "http://127.0.0.1:1", "--etcd-ca", cluster.CAFile},
		"together with etcd-key":           {"--etcd", cluster.URLs(), "--etcd-cert", cluster.CertFile},
		"together with etcd-password-file": {"--etcd", cluster.URLs(), "--etcd-user", "fedgate"},
		"in the clear":                     {"--etcd", "http://127.0.0.1:1,http://0.0.0.0:1", "--etcd-user", "fedgate", "--etcd-password-file", "missing"},
		"use etcd-user":                    {"--etcd", "http://fedgate:se%cret@127.0.0.1:1"},
		"1 to 128 bytes":                   {"--etcd", cluster.URLs(), "--etcd-prefix", strings.Repeat("p", 129)},
	} {
		wantGroupFailure(t, refusedStart(t, g, args...), 2, text)
	}
}

func TestMoveIntoEtcd(t *testing.T) {
	t.Parallel()
	cluster := etcd.Start(t, etcd.Config{})
	early := lab.StartGateway(t, groupMember("early", cluster.URLs()))
	g, rival := lab.StartGateway(t, alone()), lab.StartGateway(t, alone())
	rig.AddJunction(t, g, "/a/j", "127.0.0.2:/j")
	rival.Run(t, "mkdir", "/rival")
	id, listing := rig.Status(t, g).Namespace, g.Run(t, "ls", "-R", "--json")
	same := func(g *lab.Gateway) {
		t.Helper()
		if got := rig.Status(t, g).Namespace; got != id || g.Run(t, "ls", "-R", "--json") != listing {
			t.Fatalf("the gateway has namespace %s, want %s:\n%s", got, id, g.Run(t, "ls", "-R"))
		}
	}

	g.Args = groupMember("moved", cluster.URLs()).Args
	g.Restart(t)
	same(g)
	awaitSameBackup(t, g, early)
	lab.Must(t, referralAt(t.Context(), early.Addr(), "/a/j"))

	rival.Stop(t)
	wantGroupFailure(t, refusedStart(t, rival, "--etcd", cluster.URLs()), 1, "was not moved into etcd")
	rival.Args = groupMember("rival", cluster.URLs(), "--etcd-prefix", "/rival").Args
	rival.Restart(t)
	rival.Run(t, "rmdir", "/rival")

	// etcd loses everything, and a gateway's copy brings it back.
	cluster.Revert(t, "")
	awaitGroupState(t, g, "diverged")
	same(g)
	wantGroupFailure(t, g.Try(t, "admin", "set-nsdb-params", "localhost:1", "--timeout", "3s"), 1, "FEDFS_ERR_DELAY")
	file := filepath.Join(t.TempDir(), "backup")
	wantGroupFailure(t, g.Try(t, "backup", file), 0, "not following etcd")
	g.Run(t, "restore", "--force", file)
	awaitGroupState(t, early, "current")
	awaitSameBackup(t, g, early)

	g.Stop(t)
	wantGroupFailure(t, refusedStart(t, g), 1, "belongs to a gateway of a group")
	lab.Must(t, os.Rename(filepath.Join(g.State, "etcd-copy.db"), filepath.Join(g.State, "fedgate.db")))
	g.Args = nil
	g.Restart(t)
	same(g)
}

func TestBackupAndRestore(t *testing.T) {
	t.Parallel()
	cluster := etcd.Start(t, etcd.Config{})
	for name, config := range map[string]lab.GatewayConfig{"single": alone(), "etcd": groupMember("a", cluster.URLs())} {
		t.Run(name, func(t *testing.T) {
			g, dir := lab.StartGateway(t, config), t.TempDir()
			rig.AddJunction(t, g, "/a/j", "127.0.0.2:/j")
			g.Run(t, "nsdb", "add", "localhost:1")
			content := func(g *lab.Gateway) string { return g.Run(t, "ls", "-R", "--json") + g.Run(t, "nsdb", "ls") }
			file, saved := filepath.Join(dir, "backup"), content(g)
			g.Run(t, "backup", file)
			g.Run(t, "junction", "rm", "/a/j")
			later := content(g)

			data, err := os.ReadFile(file)
			lab.Must(t, err)
			bad := filepath.Join(dir, "bad")
			for _, damage := range [][2]string{
				{"cut short", string(data[:len(data)-1])},
				{"checksum", strings.Replace(string(data), "127.0.0.2", "127.0.0.3", 1)},
				{"did not write it", strings.Repeat("text\n", 1<<20)},
			} {
				lab.Must(t, os.WriteFile(bad, []byte(damage[1]), 0o600))
				wantGroupFailure(t, g.Try(t, "restore", "--force", bad), 1, damage[0])
			}
			wantGroupFailure(t, g.Try(t, "backup", bad), 1, "is not a backup")
			wantGroupFailure(t, g.Try(t, "restore", file), 1, "--force")
			g.Run(t, "restore", "--dry-run", "--force", file)
			if got := content(g); got != later {
				t.Fatalf("a restore that was not made left:\n%s", got)
			}

			g.Run(t, "restore", "--force", file)
			lab.Must(t, referralAt(t.Context(), g.Addr(), "/a/j"))
			if log := lab.Run(t, "cat", filepath.Join(g.State, "audit.log")); !strings.Contains(log, fmt.Sprintf("%x", sha256.Sum256(data))) {
				t.Errorf("the audit log does not name the backup:\n%s", log)
			}
			g.Crash(t)
			wantGroupFailure(t, g.Try(t, "backup", file), 1, "no gateway is running")
			g.Restart(t)

			fresh := lab.StartGateway(t, alone())
			restore := fresh.Command("restore", "-")
			restore.Stdin, err = os.Open(file)
			lab.Must(t, err)
			lab.Output(t, restore)
			if content(g) != saved || content(fresh) != saved || rig.Status(t, fresh).Namespace != rig.Status(t, g).Namespace {
				t.Errorf("restored:\n%s\nand elsewhere:\n%s\nwant:\n%s", content(g), content(fresh), saved)
			}
		})
	}
}

// TestAddressMovesUnderMount hands one address from a single gateway, whose store moves
// into etcd, to another gateway that has never had that store.
func TestAddressMovesUnderMount(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		guest.FileServer(t).Put(t, "/export/file", "found")
		cluster := etcd.Start(t, etcd.Config{})
		first := guest.StartGateway(t, alone())
		names := []string{"before", "during"}
		for i := range 50 { // more than one getdents returns
			names = append(names, fmt.Sprintf("%s%d", strings.Repeat("long", 50), i))
		}
		for _, name := range names {
			rig.AddJunction(t, first, "/proj/"+name, guest.OnFiles("/export"))
		}

		var checks []func()
		var mounts []string
		for _, version := range guest.Versions() {
			mnt := guest.Mount(t, first.Addr(), "/", "vers="+version)
			identities := func() string {
				return lab.Run(t, "stat", "--cached=never", "--format=%n %d %i %z", mnt, mnt+"/proj")
			}
			lab.Must(t, lab.Holds(mnt+"/proj/before/file", "found"))
			before := identities()
			held, err := os.Open(mnt + "/proj")
			lab.Must(t, err)
			defer held.Close()
			begun, err := held.Readdirnames(1)
			lab.Must(t, err)
			mounts = append(mounts, mnt)
			checks = append(checks, func() {
				rest, err := held.Readdirnames(0)
				lab.Must(t, err)
				lab.WantLines(t, strings.Join(append(begun, rest...), "\n"), names...)
				if after := identities(); after != before {
					t.Errorf("before the move:\n%safter it:\n%s", before, after)
				}
			})
		}

		first.Args = groupMember("first", cluster.URLs()).Args
		first.Restart(t)
		for _, mnt := range mounts {
			lab.Run(t, "stat", "--cached=never", mnt+"/proj")
		}
		first.Crash(t)
		var waiting []*lab.Process
		for _, mnt := range mounts {
			waiting = append(waiting, lab.Start(t, lab.Command("cat", mnt+"/proj/during/file")))
		}
		config := groupMember("second", cluster.URLs())
		config.Listen = first.Listen
		guest.StartGateway(t, config)

		for i, cat := range waiting {
			if status := cat.Wait(t); status != 0 || cat.Log() != "found" {
				t.Errorf("%s: the cat that began while no gateway had the address ended with status %d", guest.Versions()[i], status)
			}
			checks[i]()
		}
		for _, mnt := range mounts { // while a gateway still answers
			guest.Unmount(t, mnt)
		}
	}, "etcd")
}
