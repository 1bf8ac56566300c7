//go:build linux && compat

package group

import (
	"context"
	"errors"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/rig"
)

// withoutHistory is the last release of format 1.
const withoutHistory = "8b2995f"

func TestCompatGroupIsUpgradedOneAtATime(t *testing.T) {
	t.Parallel()
	cluster, released := startEtcd(t, ""), lab.ReleaseBinary(t, withoutHistory)
	start := func(name string) *lab.Gateway {
		return lab.StartGatewayOf(t, released, groupMember(name, cluster.URLs()))
	}
	upgrade := func(g *lab.Gateway) {
		g.Program = ""
		restart(t, g)
	}
	// watch asks a gateway for a referral until the function that it returns is called.
	watch := func(g *lab.Gateway) (stop func()) {
		ctx, cancel := context.WithTimeout(t.Context(), 5*lab.Patience)
		var worker sync.WaitGroup
		address := g.Addr()
		worker.Go(func() {
			for ; ctx.Err() == nil; time.Sleep(50 * time.Millisecond) {
				if err := referralAt(ctx, address, "/a"); err != nil && ctx.Err() == nil {
					t.Errorf("a look-up on %s failed: %v", address, err)
				}
			}
		})
		stop = func() {
			cancel()
			worker.Wait()
		}
		t.Cleanup(stop)
		return stop
	}
	a, b, c, gone := start("a"), start("b"), start("c"), start("gone")
	add(t, a, "/a")
	awaitAll(t, "current", "/a", b, c)
	awaitStatus(t, a, "gone (up)")
	gone.Stop(t)
	stopWatching := watch(c)

	// Format 1 has no lineage, and etcd has compacted the last change that the gateway saw.
	a.Stop(t)
	cluster.Compact(t)
	add(t, b, "/b")
	add(t, c, "/c")
	upgrade(a)
	awaitAll(t, "current", "/a /b /c", a)
	add(t, a, "/d")
	file := filepath.Join(t.TempDir(), "backup")
	a.Run(t, "backup", file)
	a.Run(t, "junction", "rm", "/b")
	a.Run(t, "restore", "--force", file)
	awaitAll(t, "current", "/a /b /c /d", a, b, c)

	awaitStatus(t, a, "waits for b, c, gone ")
	newer := lab.StartGateway(t, alone())
	newer.Run(t, "backup", file+".newer")
	for _, args := range [][]string{{"log"}, {"undo"}, {"options", "set", "/a", "ro"}, {"restore", "--force", file + ".newer"}} {
		wantGroupFailure(t, a.Try(t, args...), 1, "waits for b, c, gone ")
	}
	wantGroupFailure(t, a.Try(t, "group", "forget", "b"), 1, "is running")
	wantGroupFailure(t, a.Try(t, "group", "forget", "typo"), 1, "has no gateway")

	// Both kinds follow a push after a wipe, and the released ones are waited for again.
	upgrade(b)
	snapshot := cluster.Save(t)
	cluster.Revert(t, "")
	awaitGroupState(t, b, "diverged")
	followStatus(t, a, "if etcd was emptied:")
	awaitAll(t, "current", "/a /b /c /d", a, b, c)
	awaitStatus(t, a, "waits for c ")
	a.Stop(t)
	b.Stop(t)
	cluster.Revert(t, "")
	newcomer := join(t, cluster, "newcomer")
	restart(t, a)
	followStatus(t, a, "if etcd was emptied:")
	awaitAll(t, "current", "/a /b /c /d", newcomer, c)
	newcomer.Stop(t)
	restart(t, b)
	cluster.Revert(t, snapshot)
	for _, g := range []*lab.Gateway{a, b, c} {
		awaitGroupState(t, g, "diverged")
	}
	followStatus(t, a, "to keep this:")
	followStatus(t, b, "to take etcd's:")
	awaitGroupState(t, c, "current")
	add(t, c, "/e")

	stopWatching()
	watch(a)
	upgrade(c)
	awaitStatus(t, a, "waits for gone ")
	time.Sleep(7 * time.Second) // longer than a migration waits
	forget := commandsIn(a.Try(t, "log").Stderr)
	if len(forget) != 1 || rig.Status(t, a).Store.Format != 1 {
		t.Fatalf("the group has not waited for the stopped gateway, and advises %q", forget)
	}
	forget[0][len(forget[0])-1] = "gone"
	b.Run(t, forget[0]...)
	lab.Eventually(t, func() error {
		if result := c.Try(t, "log"); result.Status != 0 {
			return errors.New(result.Stderr)
		}
		return nil
	})
	b.Run(t, "junction", "rm", "/e")
	c.Run(t, "undo")
	awaitAll(t, "current", "/a /b /c /d /e", a, b, c)

	// The forgotten one cannot follow, and harms nothing.
	restart(t, gone)
	awaitGroupState(t, gone, "diverged")
	upgrade(gone)
	awaitAll(t, "current", "/a /b /c /d /e", gone)
}
