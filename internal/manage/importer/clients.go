package importer

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/pathname"
)

// ClientMount is what `fedgate client add` needs to take over one of a client's mount points.
type ClientMount struct {
	Dir pathname.Path `json:"dir"`
	// Path is in the namespace.
	Path    pathname.Path `json:"path"`
	Options mountopt.List `json:"options,omitzero"`
}

// Need is a reason why a referral does not give a client the mount that it had.
type Need struct {
	Reason string          `json:"reason"`
	Paths  []pathname.Path `json:"paths"`
}

// markMountPoint notes that clients mount dir, which is relative to c.under. A
// single map has no mount point but c.under.
func (c *collector) markMountPoint(dir string) {
	path, badPath := pathname.Parse(c.under.String() + "/" + dir)
	onClient, badDir := pathname.Parse(cmp.Or(dir, c.under.String()))
	if badPath == nil && badDir == nil && !onClient.IsRoot() {
		c.clientDirs[path] = onClient
	}
}

// clientMounts returns the outermost mount points that have junctions.
func (c *collector) clientMounts() (mounts []ClientMount) {
	index := map[pathname.Path]int{}
	for _, e := range c.Junctions {
		var m ClientMount
		for path := e.Path; !path.IsRoot(); path, _ = path.Split() {
			if dir, ok := c.clientDirs[path]; ok {
				m = ClientMount{Dir: dir, Path: path}
			}
		}
		if m.Path.IsRoot() {
			continue
		}
		i, ok := index[m.Path]
		if !ok {
			i, index[m.Path], mounts = len(mounts), len(mounts), append(mounts, m)
		}
		// A client forbids these unless told otherwise, and each junction can forbid them again.
		for _, option := range []string{"suid", "dev"} {
			if !e.Options.Has("no"+option) && !mounts[i].Options.Has(option) {
				mounts[i].Options = mounts[i].Options.With(mountopt.MustParse(option))
			}
		}
	}
	return mounts
}

// needs groups the junctions by reason, with those first that a referral cannot reach at all.
func needs(junctions []manifest.Entry) []Need {
	var (
		unreachable, different []Need
		index                  = map[string]int{}
	)
	add := func(to *[]Need, reason string, path pathname.Path) {
		i, ok := index[reason]
		if !ok {
			i, index[reason], *to = len(*to), len(*to), append(*to, Need{Reason: reason})
		}
		(*to)[i].Paths = append((*to)[i].Paths, path)
	}
	for _, e := range junctions {
		otherPort := func(l fedfs.Location) bool { return l.Server.Port() != fedfs.NFSPort }
		switch lost := e.Options.NotByReferral(); {
		case e.Options.BeforeV4() || strings.HasPrefix(e.Options.Value("proto"), "udp"):
			add(&unreachable, "a referral cannot lead to NFSv3 or to UDP", e.Path)
		case slices.ContainsFunc(e.Locations, otherPort) || len(e.FSLs) > 0 && otherPort(e.FSLs[0].At):
			add(&unreachable, fmt.Sprintf("Linux follows a referral only to port %d", fedfs.NFSPort), e.Path)
		case !lost.IsZero():
			add(&different, "a referral does not carry the options "+lost.String(), e.Path)
		}
	}
	return append(unreachable, different...)
}
