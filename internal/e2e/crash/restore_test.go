//go:build linux

package crash

import (
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/rig"
)

// As under the package: the gateway has a user of its own, and root mends its store.
func TestMountSurvivesADamagedStore(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		const user = 999
		state, program := lab.ShortTempDir(t), t.TempDir()+"/as-user"
		lab.Must(t, os.Chown(state, user, user))
		lab.Must(t, os.WriteFile(program, fmt.Appendf(nil, "#!/bin/sh\nexec setpriv --reuid %d --regid %[1]d --clear-groups %s \"$@\"\n", user, lab.Binary(t)), 0o755))
		guest.FileServer(t).Put(t, "/export/file", "found")
		g := guest.StartGateway(t, lab.GatewayConfig{Program: program, State: state, Args: quiet})
		rig.AddJunction(t, g, "/dir/used", guest.OnFiles("/export"))
		rig.AddJunction(t, g, "/dir/unused", guest.OnFiles("/export"))
		awaitOwnBackup(t, g)
		var inUse []*os.Root
		var open []*os.File
		for _, version := range []string{"4.0", "4.2"} {
			dir, err := os.OpenRoot(guest.Mount(t, g.Addr(), "/", "vers="+version, "actimeo=0", "timeo=10") + "/dir")
			lab.Must(t, err)
			defer dir.Close()
			file, err := dir.Open("used/file")
			lab.Must(t, err)
			defer file.Close()
			inUse, open = append(inUse, dir), append(open, file)
		}

		g.Stop(t)
		lab.Must(t, os.Truncate(storeOf(g), 100))
		follow(t, g, refusal(t, g), "restore", "")
		lab.Must(t, filepath.Walk(state, func(path string, info fs.FileInfo, err error) error {
			if err == nil && info.Sys().(*syscall.Stat_t).Uid != user {
				t.Errorf("%s is not the gateway's", path)
			}
			return err
		}))
		g.Restart(t)
		// The second time it is lost under the running gateway.
		lab.Must(t, os.Remove(storeOf(g)))
		follow(t, g, g.Run(t, "status"), "FILE", t.TempDir()+"/saved")
		rig.AddJunction(t, g, "/dir/new", guest.OnFiles("/export"))
		for i, dir := range inUse {
			for _, path := range []string{"used/file", "unused/file", "new/file"} {
				if text, err := dir.ReadFile(path); string(text) != "found" {
					t.Errorf("%s holds %q (%v)", path, text, err)
				}
			}
			_, err := open[i].ReadAt(make([]byte, 1), 0)
			lab.Must(t, err)
		}
	}, "setpriv")
}

func TestOfflineRestore(t *testing.T) {
	t.Parallel()
	// The commands in messages must quote this name.
	g, nightly := startShippedGateway(t, lab.ShortTempDir(t)+"/the site's state"), t.TempDir()+"/nightly"
	early := add(t, g, "/a")
	g.Run(t, "backup", nightly)
	late := add(t, g, "/b")
	own := awaitOwnBackup(t, g)
	g.Stop(t)

	damaged := bytes.ReplaceAll(read(t, storeOf(g)), []byte("127.0.0.2"), []byte("127.0.0.3"))
	lab.Must(t, os.WriteFile(storeOf(g), damaged, 0o600))
	lab.WantText(t, g.Try(t, "restore", "--dry-run", nightly).Stderr, own+" is newer")
	kept := found(t, follow(t, g, refusal(t, g), "restore", ""), "kept: +(.*)")
	lab.Must(t, lab.Holds(kept, string(damaged)))
	g.Restart(t)
	wantListing(t, g, late)

	g.Stop(t)
	moved := t.TempDir() + "/moved"
	lab.Must(t, os.Rename(storeOf(g), moved))
	lab.WantText(t, refusal(t, g), "not starting with an empty namespace", "put fedgate.db back")
	lab.Must(t, os.Rename(moved, storeOf(g)))
	g.Restart(t)
	wantListing(t, g, late)

	g.Stop(t)
	lab.Must(t, os.Remove(storeOf(g)))
	other, foreign := startShippedGateway(t, ""), t.TempDir()+"/foreign"
	add(t, other, "/other")
	other.Run(t, "backup", foreign)
	lab.WantText(t, refused(t, g, "restore", foreign), "every mount would go stale")
	own = slices.Max(filesOf(g, "backups/*")) // it has the restore too
	lab.WantText(t, g.Try(t, "restore", nightly).Stderr, own+" is newer")
	g.Restart(t)
	wantListing(t, g, early)

	// Onto a new machine.
	other.Stop(t)
	other.State = lab.ShortTempDir(t) + "/new"
	other.Run(t, "restore", "--dry-run", nightly)
	lab.Must(t, lab.Absent(other.State))
	other.Run(t, "restore", nightly)
	other.Restart(t)
	wantListing(t, other, early)
	other.Stop(t)
}

func TestRestoreCanBeTakenBack(t *testing.T) {
	t.Parallel()
	for _, how := range []string{"running", "stopped"} {
		t.Run(how, func(t *testing.T) {
			g, file := startShippedGateway(t, ""), t.TempDir()+"/backup"
			early := add(t, g, "/a")
			g.Run(t, "backup", file)
			late := add(t, g, "/late")
			if how == "stopped" {
				g.Stop(t)
			}
			lab.WantText(t, refused(t, g, "restore", file), "--dry-run", "--force")
			lab.WantText(t, g.Run(t, "restore", "--dry-run", file), "newer than the backup", "/late")
			kept := found(t, g.Run(t, "restore", "--force", file), "kept: +(.*)")
			g.Restart(t)
			wantListing(t, g, early)
			advice := refused(t, g, "undo", "3")
			lab.WantText(t, advice, kept)
			follow(t, g, advice, "restore", kept)
			wantListing(t, g, late)
		})
	}
}

func TestReset(t *testing.T) {
	t.Parallel()
	g, nightly := startShippedGateway(t, ""), t.TempDir()+"/nightly"
	want := add(t, g, "/a")
	g.Run(t, "backup", nightly)
	awaitOwnBackup(t, g)
	lab.WantText(t, refused(t, g, "reset", "--force"), "stop it")
	g.Stop(t)
	lab.WantText(t, refused(t, g, "reset"), "--force")
	kept := found(t, g.Run(t, "reset", "--force"), "kept: +(.*)")
	g.Restart(t)
	wantListing(t, g, nil)

	// The backup that is there is of the namespace before, so it is not the one to name.
	g.Stop(t)
	lab.Must(t, os.Remove(storeOf(g)))
	advice := refusal(t, g)
	lab.WantText(t, advice, "restore FILE")
	follow(t, g, advice, "reset", "")
	g.Restart(t)
	wantListing(t, g, nil)

	good := read(t, nightly)
	lab.WantText(t, refused(t, g, "backup", nightly), "--force")
	lab.Must(t, lab.Holds(nightly, string(good)))
	lab.Must(t, lab.Holds(found(t, g.Try(t, "backup", "--force", nightly).Stderr, "kept as (.*)"), string(good)))
	g.Run(t, "restore", kept)
	wantListing(t, g, want)
}

// A later time does not show that the gateway has the backup's changes.
func TestChangesOfAnOlderCopyReplaceNoBackup(t *testing.T) {
	t.Parallel()
	g, nightly := startShippedGateway(t, "", "--backups", "1"), t.TempDir()+"/nightly"
	add(t, g, "/a")
	older := read(t, storeOf(g))
	g.Run(t, "backup", nightly)
	want := add(t, g, "/lost")
	g.Run(t, "backup", nightly)
	awaitOwnBackup(t, g)
	g.Stop(t)
	lab.Must(t, os.WriteFile(storeOf(g), older, 0o600))
	g.Restart(t)
	add(t, g, "/b")
	lab.WantText(t, refused(t, g, "backup", nightly), "changes that the gateway has lost")
	g.Run(t, "restore", "--force", g.Await(t, `does not continue it.*"(/[^"]*)"`)[1])
	wantListing(t, g, want)
}

func TestStopSavesTheLastChange(t *testing.T) {
	t.Parallel()
	g := startShippedGateway(t, "")
	want := add(t, g, "/last")
	g.Stop(t)
	lab.Must(t, os.Remove(storeOf(g)))
	follow(t, g, refusal(t, g), "backups/", "")
	g.Restart(t)
	wantListing(t, g, want)
}

func TestOlderCopyOfTheStore(t *testing.T) {
	t.Parallel()
	g, copied := startShippedGateway(t, "", withHTTP...), t.TempDir()+"/copy"
	early := add(t, g, "/a")
	lab.Must(t, os.WriteFile(copied, read(t, storeOf(g)), 0o600))
	late := add(t, g, "/late")
	goBack := func() (remedy string) {
		t.Helper()
		g.Stop(t)
		follow(t, g, refused(t, g, "restore", copied), "reset", "")
		lab.Must(t, os.WriteFile(storeOf(g), read(t, copied), 0o600))
		for range 2 { // a restart does not make it forget
			g.Restart(t)
		}
		wantListing(t, g, early)
		return found(t, g.Run(t, "status"), "problem: +the store is older.*\nremedy: +(.*)")
	}
	lab.WantText(t, follow(t, g, goBack(), "restore", ""), "/late")
	wantListing(t, g, late)
	wantNoTrouble(t, g)

	goBack()
	g.Run(t, "mkdir", "/any")
	wantNoTrouble(t, g)
}

func TestWrongFileOrDirectory(t *testing.T) {
	t.Parallel()
	g, file := startShippedGateway(t, ""), t.TempDir()+"/backup"
	add(t, g, "/a")
	g.Run(t, "backup", file)
	lab.WantText(t, refused(t, g, "apply", file), "is a backup", "`fedgate restore`")
	lab.WantText(t, refused(t, g, "backup", storeOf(g)), "left alone; name another file")
	g.Stop(t)
	const warning = "no gateway has used"
	for _, args := range [][]string{{"restore", "--force", file}, {"reset", "--force"}} {
		if result := g.Try(t, args...); result.Status != 0 || strings.Contains(result.Stderr, warning) {
			t.Errorf("%v in the gateway's own directory: %v", args, result)
		}
		lab.WantText(t, g.Try(t, append(args, "--state", t.TempDir()+"/mistyped")...).Stderr, warning)
	}
}
