//go:build linux

package group

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/etcd"
	"github.com/fedgate/fedgate/internal/lab/rig"
)

func eachEtcd(t *testing.T, test func(*testing.T, etcd.Version)) {
	for _, version := range []etcd.Version{etcd.Debian, etcd.Built} {
		t.Run(string(version), func(t *testing.T) {
			t.Parallel()
			test(t, version)
		})
	}
}

func awaitMetric(t *testing.T, g *lab.Gateway, line string) {
	t.Helper()
	lab.Eventually(t, func() error {
		reply, err := http.Get("http://" + rig.Status(t, g).HTTP + "/metrics")
		lab.Must(t, err)
		defer reply.Body.Close()
		if text, err := io.ReadAll(reply.Body); !strings.Contains(string(text), "\n"+line+"\n") {
			return errors.Join(err, fmt.Errorf("the metrics lack %q", line))
		}
		return nil
	})
}

func TestEtcdIsFull(t *testing.T) {
	t.Parallel()
	eachEtcd(t, func(t *testing.T, version etcd.Version) {
		cluster := startEtcd(t, version, "--quota-backend-bytes=2000000")
		g := join(t, cluster, "a", "--http-listen=127.0.0.1:0")
		g.Run(t, "mkdir", "/before")
		cluster.KV(t, func(ctx context.Context, kv pb.KVClient) error {
			if _, err := kv.Put(ctx, &pb.PutRequest{Key: []byte("other"), Value: make([]byte, 200_000)}); !errors.Is(rpctypes.Error(err), rpctypes.ErrNoSpace) {
				return errors.Join(err, errors.New("etcd has room"))
			}
			return nil
		})
		awaitStatus(t, g, "NOSPACE") // with no change tried
		restart(t, g)
		awaitStatus(t, g, "`etcdctl alarm disarm`")
		awaitMetric(t, g, "fedgate_store_ok 0")
		if result := g.Try(t, "doctor"); result.Status != 1 || !strings.Contains(result.Stdout, "NOSPACE") {
			t.Errorf("doctor: %v", result)
		}
		wantGroupFailure(t, g.Try(t, "mkdir", "/refused"), 1, "over its quota")
		g.Run(t, "backup", filepath.Join(t.TempDir(), "backup"))

		cluster.Ctl(t, recipe(t, tasksPage, "When etcd is full"))
		g.Run(t, "mkdir", "/after")
		awaitMetric(t, g, "fedgate_store_ok 1")
	})
}

func TestEtcdLogin(t *testing.T) {
	t.Parallel()
	eachEtcd(t, func(t *testing.T, version etcd.Version) {
		// A signed token expires even while it is in use.
		key := filepath.Join(t.TempDir(), "key")
		lab.Must(t, os.WriteFile(key, []byte("a key for signing tokens"), 0o600))
		tokens := map[etcd.Version]string{etcd.Debian: "simple", etcd.Built: "jwt,sign-method=HS256,ttl=2s,priv-key=" + key}
		cluster := startEtcd(t, version, "--bcrypt-cost=4", "--auth-token="+tokens[version])
		file := filepath.Join(t.TempDir(), "password")
		setPassword := func(password string) { lab.Must(t, os.WriteFile(file, []byte(password+"\n"), 0o600)) }
		login := []string{"--etcd-user=fedgate", "--etcd-password-file", file, "--log-level=debug"}
		setPassword("first-secret")
		early := join(t, cluster, "early", login...)
		cluster.Ctl(t, strings.Replace(recipe(t, referencePage, "Logging in"), "user add fedgate", "user add fedgate:first-secret", 1)+
			"etcdctl user add root:root; etcdctl user grant-role root root; etcdctl auth enable")
		g := join(t, cluster, "a", login...)
		add(t, early, "/a")
		time.Sleep(3 * time.Second)
		add(t, g, "/b")
		awaitAll(t, "current", "/a /b", early, g)
		awaitStatus(t, early, "a (up)")

		cluster.Kill(t)
		cluster.Restart(t)
		awaitGroupState(t, g, "current")
		g.Run(t, "backup", file+".backup")
		g.Run(t, "restore", "--force", file+".backup")

		cluster.Ctl(t, "echo second-secret | etcdctl --user root:root user passwd fedgate --interactive=false")
		awaitStatus(t, g, "check etcd-user and etcd-password-file")
		lab.Must(t, referralAt(t.Context(), g.Addr(), "/a"))
		setPassword("second-secret")
		awaitGroupState(t, g, "current")
		add(t, g, "/c")
		awaitAll(t, "current", "/a /b /c", early, g)
		if shown := g.Log() + g.Run(t, "status", "--json"); strings.Contains(shown, "-secret") {
			t.Errorf("the password shows in:\n%s", shown)
		}

		g.Args = append(g.Args, "--etcd-prefix=/another", "--etcd-must-catch-up")
		lab.WantText(t, tryRestart(t, g), "permission denied", "may read and write etcd-prefix")
		lab.Must(t, os.Remove(file))
		lab.WantText(t, tryRestart(t, g), "setting etcd-password-file")
	})
}
