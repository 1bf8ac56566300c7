package statedir

import (
	"errors"
	"math"
	"os"

	"golang.org/x/sys/unix"

	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store"
)

// minFreeBytes is the room below which a disk counts as full.
const minFreeBytes = 1 << 20

// Health is how the store and the state directory are.
type Health struct {
	Format uint32 `json:"format"`
	// OldFormat says why Format is not the newest. Until it is, no history is kept.
	OldFormat    string `json:"old_format,omitempty"`
	HistoryBytes uint64 `json:"history_bytes"`
	FreeBytes    uint64 `json:"free_bytes"`
	// Backup is the newest of the gateway's own.
	Backup   OwnBackup `json:"backup,omitzero"`
	Troubles []Trouble `json:"troubles,omitempty"`
}

// Trouble is something that needs an operator.
type Trouble struct {
	Problem string `json:"problem"`
	Remedy  string `json:"remedy"`
	// StopsChanges says that changes through this gateway fail because of it.
	StopsChanges bool `json:"stops_changes"`
}

// Health asks no other machine.
func (d *Dir) Health() Health {
	s := d.Namespace.Summary()
	h := Health{Format: s.Format, HistoryBytes: s.HistoryBytes, FreeBytes: d.freeBytes(), Backup: d.newestBackup()}
	if why := d.upkeep.oldFormat.Load(); s.Format < namespace.FormatVersion && why != nil && *why != nil {
		h.OldFormat = (*why).Error()
	}
	switch err := d.store.Problem(); {
	case errors.Is(err, store.ErrNoSpace):
		h.Troubles = append(h.Troubles, Trouble{"etcd is over its quota (NOSPACE)", "compact and defragment etcd, and then run `etcdctl alarm disarm`", true})
	case err != nil:
		h.Troubles = append(h.Troubles, Trouble{err.Error() + "; the namespace is served from memory", "do not stop the gateway: " + store.DamageRemedy, true})
	}
	if why := d.upkeep.noBackup.Load(); h.FreeBytes < minFreeBytes {
		h.Troubles = append(h.Troubles, Trouble{"the disk of the state directory is full, or nearly so", "make room there; meanwhile `fedgate backup FILE` works, with FILE on another disk", true})
	} else if why != nil && *why != nil {
		h.Troubles = append(h.Troubles, Trouble{"the gateway cannot make its own backup: " + (*why).Error(), "make room in the state directory, or mend its disk", false})
	}
	if later := d.upkeep.later; later != "" && s.Head == d.upkeep.behind {
		h.Troubles = append(h.Troubles, Trouble{"the store is older than the gateway's own backup, as if an old copy was put in its place",
			d.command("restore", "--dry-run", later) + " shows what it lacks, and " + d.command("restore", "--force", later) +
				" brings that back; to keep the older store, make any change", false})
	}
	return h
}

// freeBytes returns the room that this process can use, or the greatest number if that is not known.
func (d *Dir) freeBytes() uint64 {
	var fs unix.Statfs_t
	if unix.Fstatfs(int(d.lock.Fd()), &fs) != nil || fs.Blocks == 0 {
		return math.MaxInt64
	}
	blocks := uint64(max(fs.Bavail, 0)) //nolint:unconvert // the types differ between systems
	if os.Geteuid() == 0 {
		blocks = fs.Bfree
	}
	return blocks * uint64(fs.Bsize)
}

var errNoRoom = errors.New("the state directory has too little room")

// roomForCopy keeps a chore from taking the room that changes need.
func (d *Dir) roomForCopy() error {
	if info, err := os.Stat(d.File(d.localFile())); err == nil && d.freeBytes() < uint64(info.Size())*3/2+minFreeBytes {
		return errNoRoom
	}
	return nil
}

// localFile returns the name of the file that has the records.
func (d *Dir) localFile() string {
	if d.Group != nil {
		return copyFile
	}
	return storeFile
}
