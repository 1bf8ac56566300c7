//go:build linux

package referral

import (
	"maps"
	"slices"
	"syscall"
	"testing"

	"github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/rig"
)

func TestWildcardIdentities(t *testing.T) {
	t.Parallel()
	g := lab.StartGateway(t, lab.GatewayConfig{})
	rig.AddJunction(t, g, "/home/*", "127.0.0.2:/home/&")
	rig.AddJunction(t, g, "/home/own", "127.0.0.2:/own")
	rig.AddJunction(t, g, "/work/*", "127.0.0.2:/home/&")
	lookup := func(name string) nfsv4.NfsArgop4 {
		return &nfsv4.NfsArgop4_OP_LOOKUP{Oplookup: nfsv4.Lookup4args{Objname: name}}
	}
	// identities returns which path has each fsid and each fileid.
	identities := func() map[string]string {
		owners := map[string]string{}
		for _, path := range [][2]string{{"home", "ann"}, {"home", "Ann"}, {"home", "bob"}, {"home", "own"}, {"work", "ann"}} {
			mask := []uint32{1<<nfsv4.FATTR4_FSID | 1<<nfsv4.FATTR4_FS_LOCATIONS, 1 << (nfsv4.FATTR4_MOUNTED_ON_FILEID - 32)}
			last := rig.InSession(t, g.Addr(), 1, &nfsv4.NfsArgop4_OP_PUTROOTFH{}, lookup(path[0]), lookup(path[1]),
				&nfsv4.NfsArgop4_OP_GETATTR{Opgetattr: nfsv4.Getattr4args{AttrRequest: mask}})
			got := last.(*nfsv4.NfsResop4_OP_GETATTR).Opgetattr.(*nfsv4.Getattr4res_NFS4_OK).Resok4.ObjAttributes
			if !slices.Equal(got.Attrmask, mask) {
				t.Fatalf("%s has the attributes %x", path, got.Attrmask)
			}
			for _, id := range []string{string(got.AttrVals[:16]), string(got.AttrVals[len(got.AttrVals)-8:])} {
				if other, taken := owners[id]; taken {
					t.Errorf("%s and %s share the id %x", path, other, id)
				}
				owners[id] = path[0] + "/" + path[1]
			}
		}
		return owners
	}
	before := identities()
	g.Run(t, "location", "add", "/home/*", "127.0.0.3:/home/&")
	g.Crash(t)
	g.Restart(t)
	if after := identities(); !maps.Equal(after, before) {
		t.Errorf("the ids were %x, and are %x", before, after)
	}

	last := rig.InSession(t, g.Addr(), 1, &nfsv4.NfsArgop4_OP_PUTROOTFH{}, lookup("home"),
		&nfsv4.NfsArgop4_OP_READDIR{Opreaddir: nfsv4.Readdir4args{Maxcount: 4096, AttrRequest: []uint32{1 << nfsv4.FATTR4_RDATTR_ERROR}}})
	list := last.(*nfsv4.NfsResop4_OP_READDIR).Opreaddir.(*nfsv4.Readdir4res_NFS4_OK).Resok4.Reply
	if e := list.Entries; e == nil || e.Name != "own" || e.Nextentry != nil || !list.Eof {
		t.Errorf("READDIR gave %+v", e)
	}
}

func TestWildcardNamesMountedAtOnce(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		files := guest.FileServer(t)
		for _, dir := range []string{"home/ann", "home/bob", "home/.hidden", "home/own", "elsewhere"} {
			files.Put(t, "/export/"+dir+"/file", dir)
		}
		g := guest.StartGateway(t, lab.GatewayConfig{})
		g.Run(t, "junction", "add", "/home/*", guest.OnFiles("/export/home/&"))
		rig.AddJunction(t, g, "/home/own", guest.OnFiles("/export/elsewhere"))
		guest.EachVersion(t, func(t *testing.T, version string) {
			home := guest.Mount(t, g.Addr(), "/", "vers="+version) + "/home"
			for _, name := range []string{"ann", "bob", "ann"} {
				lab.Must(t, lab.Holds(home+"/"+name+"/file", "home/"+name))
			}
			guest.WantSource(t, home+"/ann", guest.OnFiles("/export/home/ann"))
			guest.WantSource(t, home+"/bob", guest.OnFiles("/export/home/bob"))
			lab.Must(t, lab.Holds(home+"/own/file", "elsewhere"))
			lab.Must(t, lab.Lists(home, "own"))
			for _, name := range []string{".hidden", "nobody"} {
				if err := syscall.Access(home+"/"+name+"/file", 0); err != syscall.ENOENT {
					t.Errorf("%s gave %v", name, err)
				}
			}
		})
	})
}
