//go:build linux

package crash

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/etcd"
	"github.com/fedgate/fedgate/internal/lab/rig"
)

func TestOwnBackupsRotate(t *testing.T) {
	t.Parallel()
	g := startShippedGateway(t, "", withHTTP...)
	const layout = "20060102T150405.000000Z.backup"
	// aDayPasses makes every backup look older than the default interval.
	aDayPasses := func() {
		for _, file := range filesOf(g, "backups/*") {
			made, err := time.Parse(layout, file[len(file)-len(layout):])
			lab.Must(t, err)
			lab.Must(t, os.Rename(file, g.State+"/backups/"+made.Add(-25*time.Hour).Format(layout)))
		}
	}
	junctions := 0
	// change adds a junction, and waits for backups with so many.
	change := func(want ...int) {
		t.Helper()
		junctions++
		add(t, g, fmt.Sprint("/j", junctions))
		lab.Eventually(t, func() error {
			var got []int
			for _, file := range filesOf(g, "backups/*.backup") {
				s, _ := survey(file) // one that has just gone counts as 0
				got = append(got, s.Junctions)
			}
			if !slices.Equal(got, want) {
				return fmt.Errorf("the backups have %v junctions, want %v", got, want)
			}
			return nil
		})
	}
	change(1)
	change(1, 2)
	change(1, 3)
	aDayPasses()
	change(1, 3, 4)
	before := crashListing(t, g)
	change(1, 3, 4, 5)
	aDayPasses()
	change(3, 4, 5, 6)
	lab.WantText(t, get(t, g, "/metrics"), "fedgate_backup_timestamp_seconds ")

	// A refusal passes over backups that cannot be restored.
	g.Stop(t)
	for _, file := range append(filesOf(g, "backups/*")[2:], storeOf(g)) {
		lab.Must(t, os.Truncate(file, int64(min(len(read(t, file))-1, 2000))))
	}
	follow(t, g, refusal(t, g), "restore", "")
	g.Restart(t)
	wantListing(t, g, before)
}

// A gateway of a group cannot write its local copy then, and follows the others all the same.
func TestFullDiskInAGroup(t *testing.T) {
	t.Parallel()
	inGroup := append([]string{"--etcd", etcd.Start(t, etcd.Config{}).URLs(), "--backups", "0"}, withHTTP...)
	disk, file := smallDisk(t), t.TempDir()+"/elsewhere"
	g, other := startShippedGateway(t, disk+"/state", inGroup...), startShippedGateway(t, "", inGroup...)
	fill(t, disk)
	for i := range 30 { // more than the file has room for
		rig.AddJunction(t, other, fmt.Sprint("/j", i), "127.0.0.2:"+strings.Repeat("/long-name", 200))
	}
	want := crashListing(t, other)
	lab.Eventually(t, func() error {
		if !maps.Equal(crashListing(t, g), want) {
			return errors.New("the gateway has not followed")
		}
		return nil
	})
	follow(t, g, wantTrouble(t, g, "the disk of the state directory is full"), "backup", file)
	if s, err := survey(file); err != nil || s.Junctions != len(want) {
		t.Errorf("the backup has %v (%v)", s, err)
	}
	lab.Must(t, os.Remove(disk+"/ballast"))
	wantNoTrouble(t, g)
}

func TestBackupOfAFullDisk(t *testing.T) {
	t.Parallel()
	disk, file := smallDisk(t), t.TempDir()+"/elsewhere"
	g := startShippedGateway(t, disk+"/state", withHTTP...)
	want := add(t, g, "/a", "/b")
	awaitOwnBackup(t, g)
	wantNoTrouble(t, g)
	fill(t, disk)
	lab.WantText(t, get(t, g, "/metrics"), "fedgate_state_free_bytes 0\n")
	follow(t, g, wantTrouble(t, g, "the disk of the state directory is full"), "backup", file)
	lab.WantText(t, refused(t, g, "restore", "--force", file), "no space left", "nothing was changed")

	// Room for changes, but not for a backup.
	lab.Must(t, os.Truncate(disk+"/ballast", int64(len(read(t, disk+"/ballast"))-1<<20-32<<10)))
	add(t, g, "/c")
	g.Await(t, "cannot make its own backup")
	lab.Must(t, os.Remove(disk+"/ballast"))
	awaitOwnBackup(t, g)
	wantNoTrouble(t, g)

	other := startShippedGateway(t, "")
	other.Run(t, "restore", file)
	wantListing(t, other, want)
	other.Run(t, "undo", "2")
}
