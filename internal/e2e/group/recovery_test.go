//go:build linux

package group

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/etcd"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/pathname"
)

func TestMistypedPrefix(t *testing.T) {
	t.Parallel()
	cluster := startEtcd(t, "")
	a := join(t, cluster, "a")
	add(t, a, "/group")
	unused, used := join(t, cluster, "unused", "--etcd-prefix=/fedgat"), join(t, cluster, "used", "--etcd-prefix=/fedgte")
	add(t, used, "/stray")
	for _, g := range []*lab.Gateway{unused, used} {
		g.Args = g.Args[:len(g.Args)-1]
		restart(t, g)
	}
	awaitAll(t, "current", "/group", unused)
	awaitAll(t, "diverged", "/stray", used)
	wantGroupFailure(t, used.Try(t, "group", "push"), 1, "would replace the group's namespace")
	wantGroupFailure(t, a.Try(t, "group", "push", "--force"), 1, "has not diverged")

	// The first remedy leaves the group alone, and works while that is busy.
	status := awaitStatus(t, used, "etcd has:")
	lab.WantText(t, status, "replaces etcd's 1 junctions for the whole group")
	ctx, stop := context.WithTimeout(t.Context(), lab.Patience)
	var busy sync.WaitGroup
	defer busy.Wait()
	defer stop()
	client, begun := control.NewClient(a.State), make(chan struct{})
	defer client.Close()
	busy.Go(func() {
		for i := 0; ctx.Err() == nil; i++ {
			if _, err := control.Mkdir.Call(ctx, client, manage.PathRequest{Path: pathname.MustParse(fmt.Sprint("/d", i))}); err != nil && ctx.Err() == nil {
				t.Errorf("the group was disturbed: %v", err)
				stop()
			}
			if i == 0 {
				close(begun)
			}
		}
	})
	<-begun
	output := follow(t, used, status, "first:")
	stop()
	wantKept(t, output, "/stray")
	awaitAll(t, "current", "/group", a, used)
}

func TestEtcdRebuiltEmpty(t *testing.T) {
	t.Parallel()
	cluster := startEtcd(t, "")
	a, behind, lost := join(t, cluster, "a"), join(t, cluster, "behind"), join(t, cluster, "lost")
	add(t, a, "/old")
	old := filepath.Join(t.TempDir(), "backup")
	behind.Run(t, "backup", old)
	behind.Stop(t)
	add(t, a, "/new")
	awaitAll(t, "current", "/new /old", lost)
	lost.Stop(t)
	lost.Run(t, strings.Fields(recipe(t, tasksPage, "Rejoin the group"))[1:]...)

	// A new gateway gets in first, while the survivors cannot object.
	a.Stop(t)
	cluster.Revert(t, "")
	refusal := tryRestart(t, lost)
	fresh := join(t, cluster, "fresh")
	restart(t, a)
	awaitStatus(t, fresh, "a may have changes that etcd has lost")
	wantGroupFailure(t, fresh.Try(t, "restore", old), 1, "a may have changes")
	wantGroupFailure(t, a.Try(t, "group", "pull"), 1, "--force")
	if commands := commandsIn(awaitStatus(t, a, "if etcd was emptied:")); len(commands) != 1 {
		t.Errorf("beside the push, status offers what would empty the gateway: %q", commands)
	}
	fresh.Run(t, "restore", "--force", old)
	awaitStatus(t, a, "to keep this:")
	awaitAll(t, "diverged", "/new /old", a)

	// The second time the survivors are first.
	cluster.Revert(t, "")
	restart(t, behind)
	awaitStatus(t, behind, "if etcd was emptied:")
	awaitDisputes(t, cluster, "a")
	late := unstarted(t)
	late.Args = groupMember("late", cluster.URLs()).Args
	lab.WantText(t, tryRestart(t, late), "not starting with an empty namespace", "may have changes that etcd has lost")
	follow(t, a, refusal, "if another gateway still has it")
	for _, g := range []*lab.Gateway{lost, late} {
		restart(t, g)
	}
	awaitAll(t, "current", "/new /old", a, behind, lost, late)
	wantKept(t, followStatus(t, fresh, "to take etcd's:"), "/old") // its restore went into the etcd that was lost
	add(t, late, "/after")
	awaitAll(t, "current", "/after /new /old", a, behind, lost, fresh)
}

// With etcd empty and no local copy, a gateway offers its own backup, or a new beginning.
func TestEtcdAndLocalCopiesLost(t *testing.T) {
	t.Parallel()
	cluster := startEtcd(t, "")
	a, b := join(t, cluster, "a"), join(t, cluster, "b")
	add(t, a, "/old")
	lab.Eventually(t, func() error {
		if file := rig.Status(t, a).Store.Backup.File; !strings.Contains(a.Try(t, "restore", "--dry-run", file).Stdout, "1 junctions") {
			return errors.New("the gateway's own backup lacks the change")
		}
		return nil
	})
	for _, g := range []*lab.Gateway{a, b} {
		g.Stop(t)
		lab.Must(t, os.Remove(filepath.Join(g.State, "etcd-copy.db")))
	}
	cluster.Revert(t, "")
	follow(t, a, tryRestart(t, a), "to restore the gateway's own backup")
	restart(t, a)
	awaitAll(t, "current", "/old", a)

	cluster.Revert(t, "")
	awaitGroupState(t, a, "diverged")
	advice := a.Try(t, "group", "pull").Stderr
	follow(t, a, advice, "etcd has no namespace to take")
	awaitAll(t, "current", "/old", a)

	a.Stop(t)
	cluster.Revert(t, "")
	follow(t, b, tryRestart(t, b), "after all")
	restart(t, b)
	add(t, b, "/anew")
	restart(t, a)
	wantKept(t, followStatus(t, a, "to keep this:"), "/anew")
	awaitAll(t, "current", "/old", a, b)
}

// A stopped gateway of a group has no store of its own to restore into.
func TestOfflineRestoreInAGroup(t *testing.T) {
	t.Parallel()
	cluster := startEtcd(t, "")
	a, b, file := join(t, cluster, "a"), join(t, cluster, "b"), filepath.Join(t.TempDir(), "backup")
	add(t, a, "/old")
	a.Run(t, "backup", file)
	add(t, a, "/new")
	a.Stop(t)
	const effect = "replaces the whole group's namespace"
	lab.WantText(t, a.Try(t, "restore", file).Stderr, "start the gateway, and restore through it", effect)
	forced := a.Try(t, "restore", "--force", file)
	wantGroupFailure(t, forced, 0, effect)
	kept := wantKept(t, forced.Stdout, "/new /old")
	restart(t, a)
	awaitAll(t, "current", "/old", a, b)

	// It does not replace a change that the gateway has never seen.
	a.Stop(t)
	add(t, b, "/unseen")
	a.Run(t, "restore", "--force", kept)
	wantKept(t, follow(t, a, tryRestart(t, a), "was not moved into etcd"), "/new /old")

	inGroup := a.Args
	a.Args = nil
	lab.WantText(t, tryRestart(t, a), "not starting with an empty namespace", "give --etcd")
	a.Args = inGroup
	restart(t, a)
	awaitAll(t, "current", "/old /unseen", a, b)
}

func awaitDisputes(t *testing.T, cluster *etcd.Cluster, name string) {
	t.Helper()
	cluster.KV(t, func(ctx context.Context, kv pb.KVClient) error {
		reply, err := kv.Range(ctx, &pb.RangeRequest{Key: []byte("/fedgate/disputes/"), RangeEnd: []byte("/fedgate/disputes0")})
		for _, dispute := range reply.GetKvs() {
			if string(dispute.Value) == name {
				return nil
			}
		}
		return errors.Join(err, fmt.Errorf("%s disputes nothing", name))
	})
}

// etcd's past survives the deletion of the prefix, and shows the state of a gateway that was stopped.
func TestPrefixDeleted(t *testing.T) {
	t.Parallel()
	cluster := startEtcd(t, "")
	a := join(t, cluster, "a")
	add(t, a, "/old")
	old := filepath.Join(t.TempDir(), "backup")
	a.Run(t, "backup", old)
	add(t, a, "/new")
	a.Stop(t)
	cluster.Ctl(t, "etcdctl del --prefix /fedgate/")
	fresh := join(t, cluster, "fresh")
	fresh.Run(t, "restore", old)
	restart(t, a)
	if group := rig.Status(t, a).Group; group.State != "diverged" {
		t.Fatalf("the gateway is %s, with %q", group.State, junctionsOf(t, a))
	}
	awaitDisputes(t, cluster, "a")
	cluster.Ctl(t, "etcdctl del --prefix /fedgate/disputes/")
	awaitDisputes(t, cluster, "a")
	wantKept(t, followStatus(t, a, "to keep this:"), "/old")
	awaitAll(t, "current", "/new /old", a, fresh)

	// Something else writes a record that no gateway can read.
	cluster.Ctl(t, `etcdctl put "$(etcdctl get --prefix --keys-only /fedgate/data/ | grep -a '/r/@head$')" x`)
	advice := a.Try(t, commandsIn(awaitStatus(t, a, "next:"))[0]...)
	if kept := follow(t, a, advice.Stderr, "cannot be read"); !keptFile.MatchString(kept) {
		t.Errorf("what etcd held was not kept:\n%s", kept)
	}
	awaitAll(t, "current", "/new /old", a, fresh)
}

func TestGoingAloneAndRejoining(t *testing.T) {
	t.Parallel()
	cluster := startEtcd(t, "")
	a, b := join(t, cluster, "a"), join(t, cluster, "b")
	inGroup := a.Args
	rejoin := func() string {
		a.Args = inGroup
		return tryRestart(t, a)
	}
	add(t, a, "/a")
	for _, round := range []struct {
		through    *lab.Gateway
		path, want string
	}{{a, "/b", "/a /b"}, {b, "/c", "/a /b /c"}} {
		goAlone(t, a)
		add(t, round.through, round.path)
		if refusal := rejoin(); refusal != "" {
			t.Fatalf("only one side has added %s, and yet:\n%s", round.path, refusal)
		}
		awaitAll(t, "current", round.want, a, b)
	}

	goAlone(t, a)
	add(t, a, "/alone")
	add(t, b, "/later")
	kept := wantKept(t, follow(t, a, rejoin(), "was not moved into etcd"), "/a /alone /b /c")
	restart(t, a)
	awaitAll(t, "current", "/a /b /c /later", a, b)
	lab.WantText(t, a.Run(t, "restore", "--dry-run", kept), "/alone", "/later")
	wantKept(t, a.Run(t, "restore", "--force", kept), "/a /b /c /later")
	awaitAll(t, "current", "/a /alone /b /c", a, b)
}

func TestChangeAfterMovingByBackup(t *testing.T) {
	t.Parallel()
	cluster := startEtcd(t, "")
	single, a := lab.StartGateway(t, alone()), join(t, cluster, "a")
	add(t, single, "/moved")
	restore := a.Command("restore", "-")
	restore.Stdin = bytes.NewReader([]byte(single.Run(t, "backup", "-")))
	lab.Output(t, restore)
	add(t, single, "/missed")
	add(t, a, "/later")
	single.Args = groupMember("single", cluster.URLs()).Args
	wantKept(t, follow(t, single, tryRestart(t, single), "was not moved into etcd"), "/missed /moved")
	restart(t, single)
	awaitAll(t, "current", "/later /moved", a, single)
}

func TestEtcdRestoredFromSnapshot(t *testing.T) {
	t.Parallel()
	cluster := startEtcd(t, etcd.Built)
	a, stopped, moved := join(t, cluster, "a"), join(t, cluster, "stopped"), join(t, cluster, "moved")
	add(t, a, "/old")
	snapshot := cluster.Snapshot(t)
	add(t, a, "/seen")
	awaitAll(t, "current", "/old /seen", moved)
	a.Stop(t)
	moved.Stop(t)
	add(t, stopped, "/unseen")
	stopped.Stop(t)
	cluster.Restore(t, snapshot)
	restart(t, a)

	fresh := join(t, cluster, "fresh")
	awaitStatus(t, fresh, "a may have changes that etcd has lost")
	wantGroupFailure(t, fresh.Try(t, "mkdir", "/refused"), 1, "a may have changes that etcd has lost")
	lab.WantText(t, fresh.Try(t, "doctor").Stdout, "a may have changes that etcd has lost")
	wantKept(t, followStatus(t, a, "to take etcd's:"), "/old /seen")

	// The other history gets longer than the one that was lost, and etcd forgets how.
	for _, path := range []string{"/x", "/y", "/z"} {
		add(t, fresh, path)
	}
	cluster.Compact(t)
	restart(t, stopped)
	awaitAll(t, "diverged", "/old /seen /unseen", stopped)
	lab.Must(t, os.Rename(filepath.Join(moved.State, "etcd-copy.db"), filepath.Join(t.TempDir(), "away")))
	restart(t, moved)
	awaitAll(t, "current", "/old /x /y /z", moved)
	wantKept(t, followStatus(t, stopped, "to keep this:"), "/old /x /y /z")
	awaitAll(t, "current", "/old /seen /unseen", a, stopped, moved, fresh)
	add(t, fresh, "/after")
}

func TestRemediesUnderMount(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		guest.FileServer(t).Put(t, "/export/file", "found")
		cluster := etcd.Start(t, etcd.Config{Version: etcd.Debian})
		a, b := guest.StartGateway(t, groupMember("a", cluster.URLs())), guest.StartGateway(t, groupMember("b", cluster.URLs()))
		inGroup := a.Args
		add := func(g *lab.Gateway, name string) { rig.AddJunction(t, g, "/proj/"+name, guest.OnFiles("/export")) }
		add(a, "held")
		mnt := guest.Mount(t, a.Addr(), "/", "vers=4.2", "actimeo=0")
		defer guest.Unmount(t, mnt) // while a gateway answers
		held, err := os.Open(mnt + "/proj")
		lab.Must(t, err)
		defer held.Close()
		sees := func(names ...string) {
			t.Helper()
			_, err := held.Stat()
			lab.Must(t, err)
			lab.Must(t, lab.Lists(mnt+"/proj", names...))
			lab.Must(t, lab.Holds(mnt+"/proj/"+names[len(names)-1]+"/file", "found"))
		}
		sees("held")

		// The pull takes the directory back to an earlier change attribute.
		goAlone(t, a)
		add(b, "in-group")
		add(a, "alone")
		sees("alone", "held")
		a.Args = inGroup
		follow(t, a, tryRestart(t, a), "was not moved into etcd")
		restart(t, a)
		sees("held", "in-group")

		cluster.Revert(t, "")
		followStatus(t, b, "if etcd was emptied:")
		awaitGroupState(t, a, "current")
		add(a, "pushed")
		sees("held", "in-group", "pushed")
	}, "etcd")
}

// etcd then has the later time, so only the differences show which side to keep.
func TestPushFromTheWrongGateway(t *testing.T) {
	t.Parallel()
	cluster := startEtcd(t, "")
	a, behind := join(t, cluster, "a"), join(t, cluster, "behind")
	add(t, a, "/old")
	awaitAll(t, "current", "/old", behind)
	behind.Stop(t)
	add(t, a, "/new")
	cluster.Revert(t, "")
	restart(t, behind)
	followStatus(t, behind, "if etcd was emptied:")
	lab.WantMatches(t, followStatus(t, a, "then:"), `1 differences\nremove +junction +/new `)
	lab.WantMatches(t, a.Run(t, "group", "push", "--dry-run"), `1 differences\nadd +junction +/new `)
	followStatus(t, a, "to keep this:")
	awaitAll(t, "current", "/new /old", a, behind)
}
