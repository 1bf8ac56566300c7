//go:build linux

package group

import (
	"errors"
	"regexp"
	"testing"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
)

func TestClientsCoverTheGroup(t *testing.T) {
	t.Parallel()
	cluster := startEtcd(t, "")
	a, b, c := join(t, cluster, "a"), join(t, cluster, "b"), join(t, cluster, "c")
	add(t, a, "/one")
	awaitAll(t, "current", "/one", a, b, c)
	awaitStatus(t, a, "c ")

	follower := pathinfo.Follower{ID: uuid.New()}
	report := func(g *lab.Gateway, from string) {
		conn, err := oncrpc.Dial(t.Context(), g.Addr(), oncrpc.ClientConfig{Program: pathinfo.Program, Version: pathinfo.Version})
		lab.Must(t, err)
		defer conn.Close()
		location, _ := fedfs.ParseLocation(from)
		_, _, err = pathinfo.Report(t.Context(), conn, follower, "desk\x1b[2J", []pathinfo.Mount{{Path: pathname.MustParse("/one"), Location: location, Detached: true, Holders: "job (7)"}})
		lab.Must(t, err)
	}
	clients := func(status int, stdout, stderr string, args ...string) (r lab.Result) {
		t.Helper()
		lab.Eventually(t, func() error {
			r = a.Try(t, append([]string{"clients", "--server", "127.0.0.2"}, args...)...)
			if r.Status != status || !regexp.MustCompile(stdout).MatchString(r.Stdout) || !regexp.MustCompile(stderr).MatchString(r.Stderr) {
				return errors.New(r.Stdout + r.Stderr)
			}
			return nil
		})
		return r
	}
	clients(0, `^$`, `^$`)
	report(b, "127.0.0.2:/one")
	clients(0, `127.0.0.2 +127.0.0.1 +"desk\\x1b\[2J" +\w+ .* /one \(detached, held by job \(7\)\)`, `^$`)
	lab.Eventually(t, func() error { // reports within one second have no order
		if report(c, "127.0.0.3:/one"); a.Run(t, "clients", "--server", "127.0.0.2") != "" {
			return errors.New("the older report still counts")
		}
		return nil
	})

	c.Stop(t)
	missing := clients(1, "desk", "the view of c is missing")
	lab.WantMatches(t, a.Try(t, "status", "--check").Stdout, "not in touch with etcd: c\n.*gone for good, run `fedgate group forget NAME`")
	b.Crash(t)
	b.Restart(t)
	follow(t, a, missing.Stderr, "gone for good")
	lab.Eventually(t, func() error {
		if r := a.Try(t, "status", "--check"); r.Status != 0 {
			return errors.New(r.Stdout)
		}
		return nil
	})
	young := clients(1, `^$`, `^[^\n]*\n[^\n]*the view of b is too young: .*--since`)
	clients(0, `^$`, `^$`, "--since", regexp.MustCompile(`--since (\S+)`).FindStringSubmatch(young.Stderr)[1])
}
