package follow

import (
	"cmp"
	"fmt"
	"net/netip"
	"path"
	"strings"

	"github.com/moby/sys/mountinfo"

	"github.com/fedgate/fedgate/internal/client/mounter"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
	"github.com/fedgate/fedgate/internal/pathname"
)

// gateway is a way to ask about mounts.
type gateway struct {
	// Source is the top of a namespace, as lookup spells it.
	Source string
	// Addr is the one that the kernel asks, for referrals.
	Addr     netip.Addr
	Security mountopt.List
}

// place is a mount point.
type place struct{ Namespace, Dir string }

// volume is what a mount shows, and the same for its binds: a superblock, and a path on its server.
type volume struct{ Dev, Root string }

// mount is a mount of a junction, or of something in one.
type mount struct {
	pathinfo.Mount
	Gateway gateway
	At      place
	ID      int
	Volume  volume

	// owner is a process in its namespace.
	owner process
	// obstacle says why it must not be detached, and led that it goes when another mount does.
	obstacle string
	led      bool
}

func (m mount) movable() bool { return !m.Detached && !m.led && m.obstacle == "" }

// table is the mount table of one namespace.
type table struct {
	namespace string
	// own says that it is the follower's, and so automount's.
	own    bool
	owner  process
	mounts []*mountinfo.Info
}

// survey finds the mounts of junctions in one table after another, the follower's own first.
type survey struct {
	recorded func(*mountinfo.Info) (mounter.Mounted, bool)

	found []mount
	// strays are the NFS mounts whose place says nothing of a junction.
	strays []mount
	// ids and devs are those of all mounts.
	ids  map[int]bool
	devs map[string]bool
	// leaders are the peer groups (mount_namespaces(7)) that an unmount of a found mount reaches.
	leaders map[string]bool
}

func newSurvey(recorded func(*mountinfo.Info) (mounter.Mounted, bool)) *survey {
	return &survey{recorded: recorded, ids: map[int]bool{}, devs: map[string]bool{}, leaders: map[string]bool{}}
}

func isNFS(m *mountinfo.Info) bool { return m != nil && (m.FSType == "nfs" || m.FSType == "nfs4") }

func (s *survey) add(t table) {
	tree := newTree(t.mounts)
	for _, info := range t.mounts {
		dev := fmt.Sprintf("%d:%d", info.Major, info.Minor)
		if s.ids[info.ID], s.devs[dev] = true, true; !isNFS(info) {
			continue
		}
		m := mount{At: place{t.namespace, path.Join(t.owner.root, info.Mountpoint)}, ID: info.ID, Volume: volume{dev, rootOf(info)}, owner: t.owner}
		m.ReadOnly = strings.HasPrefix(info.Options, "ro") || strings.HasPrefix(info.VFSOptions, "ro")
		m.TLS = strings.Contains(info.VFSOptions, "xprtsec=")
		top := info
		for tree.isPart(top) {
			top = tree.parent(top)
		}
		parent, group := tree.parent(top), field(info.Optional, " ", "shared:")
		byAutofs, reached := parent != nil && parent.FSType == "autofs", s.leaders[group] || s.leaders[field(info.Optional, " ", "master:")]
		if r, ok := s.record(t, top); ok {
			m.Gateway, m.Path, m.Location = gateway{Source: r.Source.Top().String(), Security: security(r.Own)}, r.Source.Path, r.Location
			if !byAutofs {
				m.obstacle = "it is not mounted by autofs"
			}
		} else if base := tree.base(top); !m.fromReferral(top, base) {
			// In another namespace, automount would not notice that its mount is missing.
			m.obstacle, m.led = "it is a bind or a copy, which nothing would mount again", byAutofs && reached
			s.strays = append(s.strays, m)
			continue
		} else if base != parent {
			m.obstacle = "it lies on another mount of the junction"
		}
		m.obstacle = cmp.Or(m.obstacle, tree.obstacle(top))
		if m.led = top != info || reached; group != "" && (m.led || m.obstacle == "") {
			s.leaders[group] = true
		}
		s.found = append(s.found, m)
	}
}

func (s *survey) record(t table, m *mountinfo.Info) (mounter.Mounted, bool) {
	if !t.own {
		return mounter.Mounted{}, false
	}
	return s.recorded(m)
}

// fromReferral fills m in if info may have come from a referral by base. Only base's server can
// say whether it is a gateway.
func (m *mount) fromReferral(info, base *mountinfo.Info) bool {
	if base == nil || base.FSType != "nfs4" || info.FSType != "nfs4" {
		return false
	}
	options := mountopt.Known(base.VFSOptions)
	addr, badAddr := netip.ParseAddr(field(base.VFSOptions, ",", "addr="))
	server, badServer := fedfs.NewServer(hostOf(base), cmp.Or(options.Port(), fedfs.NFSPort))
	junction, badJunction := pathname.Parse(pathAt(base, info))
	target, badTarget := fedfs.NewServer(hostOf(info), fedfs.NFSPort)
	export, badExport := pathname.Parse(rootOf(info))
	m.Gateway = gateway{server.String() + ":/", addr, security(options)}
	m.Path, m.Location, m.Referral = junction, fedfs.Location{Server: target, Path: export}, true
	return cmp.Or(badAddr, badServer, badJunction, badTarget, badExport) == nil
}

// mounts returns what was found, with the strays that show a part of that, or of an earlier mount.
func (s *survey) mounts(earlier []mount) []mount {
	origins := map[volume]*mount{}
	for _, mounts := range [][]mount{earlier, s.found} {
		for i := range mounts {
			origins[mounts[i].Volume] = &mounts[i]
		}
	}
	all := s.found
	for _, m := range s.strays {
		v := m.Volume
		for origins[v] == nil && v.Root != "/" {
			v.Root = path.Dir(v.Root)
		}
		if origin := origins[v]; origin != nil {
			m.Gateway, m.Path, m.Location, m.Referral = origin.Gateway, origin.Path, origin.Location, origin.Referral
			all = append(all, m)
		}
	}
	return all
}

func security(options mountopt.List) mountopt.List {
	return options.Filter(func(option string) bool {
		return strings.HasPrefix(option, "sec=") || strings.HasPrefix(option, "xprtsec=")
	})
}

// field returns what follows prefix in one item of a list.
func field(list, separator, prefix string) string {
	for item := range strings.SplitSeq(list, separator) {
		if value, ok := strings.CutPrefix(item, prefix); ok {
			return value
		}
	}
	return ""
}

func hostOf(m *mountinfo.Info) string {
	host, _, _ := strings.Cut(m.Source, ":/")
	return strings.Trim(host, "[]")
}

// rootOf returns the server's path of an NFS mount. For a bind, too, Linux has that in the source.
func rootOf(m *mountinfo.Info) string {
	_, root, _ := strings.Cut(m.Source, ":/")
	return path.Clean("/" + root)
}

// pathAt returns the path that parent's server has for the directory that m is mounted on.
func pathAt(parent, m *mountinfo.Info) string {
	return path.Join(rootOf(parent), strings.TrimPrefix(m.Mountpoint, parent.Mountpoint))
}
