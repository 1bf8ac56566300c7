package mounter

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/moby/sys/mountinfo"

	"github.com/fedgate/fedgate/internal/client/lookup"
	"github.com/fedgate/fedgate/internal/client/statefile"
	"github.com/fedgate/fedgate/internal/mountopt"
)

const (
	// recordDir is emptied by a boot, like the mount table.
	recordDir = "/run/fedgate-client/mounts"
	// maxLeftOver is how many records may outlast their mounts: nobody tells us of an unmount.
	maxLeftOver = 1000
)

// Mounted is a junction that this machine has mounted.
type Mounted struct {
	Dir    string        `json:"dir"`
	Source lookup.Source `json:"source"`
	// Asked is the source as it was given. It differs if links led to the junction.
	Asked lookup.Source `json:"asked"`
	Attempt
	// Own are the client's own options, which say how to ask the gateway.
	Own mountopt.List `json:"own_options,omitzero"`
	// Answered is when a gateway named the location. Remembered says that none could be
	// asked at the time of the mount.
	Answered   time.Time `json:"answered"`
	Remembered bool      `json:"remembered"`
}

// record is what the mount table lacks. ID and Device tell its mount from a later one.
type record struct {
	Mounted
	ID     int    `json:"id"`
	Device string `json:"device"`
}

func recordFile(dir string) string { return recordDir + "/" + statefile.Name(dir) }

// nfsMounts reads only the mount table, so no server can hold it up.
func nfsMounts() ([]*mountinfo.Info, error) {
	return mountinfo.GetMounts(mountinfo.FSTypeFilter("nfs", "nfs4"))
}

func (j Job) record(a Attempt, result lookup.Result) error {
	mounts, err := nfsMounts()
	if err != nil {
		return err
	}
	for _, m := range slices.Backward(mounts) {
		if m.Mountpoint == j.Dir {
			err = statefile.Save(recordFile(j.Dir), record{Mounted{j.Dir, result.Origin(j.Source), j.Source, a, j.Options, result.At, result.Outage != nil}, m.ID, m.Source})
			break
		}
	}
	if files, _ := os.ReadDir(recordDir); len(files) > len(mounts)+maxLeftOver {
		sweep(files, mounts)
	}
	return err
}

func sweep(files []os.DirEntry, mounts []*mountinfo.Info) {
	live := map[string]bool{}
	for _, m := range mounts {
		live[statefile.Name(m.Mountpoint)] = true
	}
	for _, file := range files {
		// A young one may be of a mount that was made since the table was read.
		if info, err := file.Info(); err == nil && !live[file.Name()] && time.Since(info.ModTime()) > time.Minute {
			_ = os.Remove(recordDir + "/" + file.Name())
		}
	}
}

// Recorded returns the junction of a mount, if it is one that a Job made.
func Recorded(m *mountinfo.Info) (Mounted, bool) {
	r, err := statefile.Load[record](recordFile(m.Mountpoint))
	return r.Mounted, err == nil && r.ID == m.ID && r.Device == m.Source
}

// Mounts returns the junctions that are mounted now, by directory.
func Mounts() ([]Mounted, error) {
	mounts, err := nfsMounts()
	ours := []Mounted{}
	for _, m := range mounts {
		if r, ok := Recorded(m); ok {
			ours = append(ours, r)
		}
	}
	slices.SortFunc(ours, func(a, b Mounted) int { return strings.Compare(a.Dir, b.Dir) })
	return ours, err
}

// IsMounted reports whether Dir has this junction.
func (j Job) IsMounted() bool {
	mounts, _ := Mounts()
	return slices.ContainsFunc(mounts, func(m Mounted) bool { return m.Dir == j.Dir && m.Asked.String() == j.Source.String() })
}

// checkFree refuses a Dir whose uppermost mount is NFS. If that is of the same file system as
// the new one, mount.nfs reports success and mounts nothing.
func (j Job) checkFree() error {
	mounts, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) { return m.Mountpoint != j.Dir, false })
	if n := len(mounts); n > 0 && (mounts[n-1].FSType == "nfs" || mounts[n-1].FSType == "nfs4") {
		return fmt.Errorf("%s has %q mounted; unmount that first", j.Dir, mounts[n-1].Source)
	}
	return err
}
