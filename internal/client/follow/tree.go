package follow

import (
	"path"
	"slices"

	"github.com/moby/sys/mountinfo"
)

// tree is a table by its links.
type tree struct {
	byID     map[int]*mountinfo.Info
	children map[int][]*mountinfo.Info
	taken    map[attachment]bool
}

type attachment struct {
	parent int
	dir    string
}

func newTree(mounts []*mountinfo.Info) tree {
	t := tree{map[int]*mountinfo.Info{}, map[int][]*mountinfo.Info{}, map[attachment]bool{}}
	// A table that changes while it is read can have an ID twice, and so a loop. A link that
	// would close one is left out.
	for _, m := range mounts {
		above := t.byID[m.Parent]
		for above != nil && above.Parent != m.ID {
			above = t.parent(above)
		}
		if above == nil && m.Parent != m.ID && t.byID[m.ID] == nil {
			t.byID[m.ID], t.children[m.Parent], t.taken[attachment{m.Parent, m.Mountpoint}] = m, append(t.children[m.Parent], m), true
		}
	}
	return t
}

func (t tree) parent(m *mountinfo.Info) *mountinfo.Info { return t.byID[m.Parent] }

// base returns the mount that has m's mount point as a directory. Mounts pile up there when
// a namespace enters a junction before its master does.
func (t tree) base(m *mountinfo.Info) *mountinfo.Info {
	base := t.parent(m)
	for base != nil && base.Mountpoint == m.Mountpoint {
		base = t.parent(base)
	}
	return base
}

// isPart reports whether m is just a further file system of its parent's server, at its own path.
func (t tree) isPart(m *mountinfo.Info) bool {
	parent := t.parent(m)
	return isNFS(m) && isNFS(parent) && m.Mountpoint != parent.Mountpoint && rootOf(m) == pathAt(parent, m) &&
		field(m.VFSOptions, ",", "addr=") == field(parent.VFSOptions, ",", "addr=")
}

// obstacle says why an unmount at m's mount point would take more than m and its parts.
func (t tree) obstacle(m *mountinfo.Info) string {
	if t.carriesOthers(m) {
		return "something else is mounted in it"
	}
	for ; t.parent(m) != nil; m = t.parent(m) {
		for dir := m.Mountpoint; len(dir) > len(t.parent(m).Mountpoint); {
			if dir = path.Dir(dir); t.taken[attachment{m.Parent, dir}] {
				return "another mount hides it"
			}
		}
	}
	return ""
}

func (t tree) carriesOthers(m *mountinfo.Info) bool {
	return slices.ContainsFunc(t.children[m.ID], func(child *mountinfo.Info) bool { return !t.isPart(child) || t.carriesOthers(child) })
}
