package nfs4_test

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/nfs4"
)

// linuxReferral is what Linux asks of a junction.
var linuxReferral = []int{1, 3, 4, 8, 24, 33, 35, 36, 37, 41, 45, 47, 52, 53, 55}

var locationsOfA = v4.FsLocations4{FsRoot: []string{"proj", "a"}, Locations: []v4.FsLocation4{
	{Server: []string{"127.0.0.2"}, Rootpath: []string{"export", "a"}},
	{Server: []string{"127.0.0.3"}},
}}

func (c *client) locations(path string) v4.FsLocations4 {
	c.t.Helper()
	return c.attrs(path, v4.FATTR4_FS_LOCATIONS)[v4.FATTR4_FS_LOCATIONS].(v4.FsLocations4)
}

func (c *client) servers(path string) (names []string) {
	c.t.Helper()
	for _, l := range c.locations(path).Locations {
		names = append(names, l.Server...)
	}
	return names
}

func (c *client) info(path string) v4.FsLocationsInfo4 {
	c.t.Helper()
	return c.attrs(path, v4.FATTR4_FS_LOCATIONS_INFO)[v4.FATTR4_FS_LOCATIONS_INFO].(v4.FsLocationsInfo4)
}

func TestReferral(t *testing.T) {
	eachMinor(t, func(t *testing.T, _ *fakeTree, c *client) {
		equal(t, c.attrs("/proj/a", linuxReferral...), values{
			v4.FATTR4_FSID:              v4.Fsid4{Major: junctionID},
			v4.FATTR4_FS_LOCATIONS:      locationsOfA,
			v4.FATTR4_MOUNTED_ON_FILEID: uint64(junctionID),
		})
		c.do(v4.NFS4ERR_MOVED, walk("/proj/a"), getAttr(v4.FATTR4_RDATTR_ERROR, v4.FATTR4_FSID, v4.FATTR4_CHANGE_POLICY))
		if c.minor == 0 {
			equal(t, c.attrs("/proj/a", readable()...).numbers(), []int{8, 24, 55})
			c.do(v4.NFS4ERR_MOVED, walk("/proj/a"), getAttr(v4.FATTR4_FS_STATUS, v4.FATTR4_FS_LOCATIONS_INFO))
			return
		}
		equal(t, c.attrs("/proj/a", readable()...).numbers(), []int{8, 24, 55, 60, 61, 67})
		equal(t, c.attrs("/proj/a", v4.FATTR4_FS_STATUS),
			values{v4.FATTR4_FS_STATUS: v4.Fs4Status{FssAbsent: true, FssType: v4.STATUS4_REFERRAL, FssAge: -1}})
	})
}

func TestWildcard(t *testing.T) {
	tree := newTree()
	tree.resolve = func(_ context.Context, q nfs4.Query, r *nfs4.Referral) error {
		r.Locations = append(r.Locations, location(q.Client.String(), "/export/"+string(q.Name)))
		return nil
	}
	c := serve(t, tree, nfs4.Config{}).connectFrom("127.0.0.9", 0)
	// The first 8 bytes of printf '\0\0\0\0\0\0\0\6NAME' | sha256sum, with the top bit set.
	for name, id := range map[string]uint64{"ann": 0xa661a523564c145b, "bob": 0xaea115bff46b9323} {
		equal(t, c.attrs("/home/"+name, linuxReferral...), values{
			v4.FATTR4_FSID:              v4.Fsid4{Major: id},
			v4.FATTR4_MOUNTED_ON_FILEID: id,
			v4.FATTR4_FS_LOCATIONS: v4.FsLocations4{FsRoot: []string{"home", name}, Locations: []v4.FsLocation4{
				{Server: []string{"127.0.0.9"}, Rootpath: []string{"export", name}},
			}},
		})
	}
}

func TestLocationsInfo(t *testing.T) {
	tree := newTree()
	tree.relocate(
		nfs4.Location{
			Server: "127.0.0.2.78.81", Path: pathname.MustParse("/x y/é"), Currency: -1, ValidFor: 300, Writable: true, RDMA: true,
			ClassSimul: 1, ClassHandle: 2, ClassFileid: 3, ClassWritever: 4, ClassChange: 5, ClassReaddir: 6,
			ReadRank: 7, ReadOrder: 8, WriteRank: 9, WriteOrder: 10,
		},
		nfs4.Location{Server: "::1", Currency: 5, ValidFor: 60, Going: true, VarSub: true},
		nfs4.Location{Server: "localhost", Split: true},
	)
	item := func(currency int32, info, server string, path ...string) v4.FsLocationsItem4 {
		bytes := append([]byte(info), make([]byte, 12-len(info))...)
		return v4.FsLocationsItem4{FliEntries: []v4.FsLocationsServer4{{FlsCurrency: currency, FlsInfo: bytes, FlsServer: server}}, FliRootpath: path}
	}
	domain := tree.add("/domain", nfs4.Directory, location("127.0.0.5", "/copy"))
	domain.stat.Fileset = domain.stat.ID
	tree.add("/domain/inner", nfs4.Directory)
	c := serve(t, tree, nfs4.Config{}).mount(1)

	equal(t, c.info("/proj/a"), v4.FsLocationsInfo4{
		FliFlags: v4.FSLI4IF_VAR_SUB, FliValidFor: 60, FliFsRoot: []string{"proj", "a"},
		FliItems: []v4.FsLocationsItem4{
			item(-1, "\x01\x01\x01\x02\x03\x04\x05\x06\x07\x09\x08\x0a", "127.0.0.2.78.81", "x y", "é"),
			item(5, "\x08", "::1"),
			item(0, "\x10", "localhost"),
		},
	})
	equal(t, c.info("/proj/sub"), v4.FsLocationsInfo4{FliItems: []v4.FsLocationsItem4{item(0, "\x02", "")}})
	equal(t, c.info("/domain/inner"), v4.FsLocationsInfo4{
		FliFsRoot: []string{"domain"},
		FliItems:  []v4.FsLocationsItem4{item(0, "\x02", "", "domain"), item(0, "", "127.0.0.5", "copy")},
	})
	equal(t, c.locations("/domain/inner"), v4.FsLocations4{
		FsRoot: []string{"domain"}, Locations: []v4.FsLocation4{{Server: []string{"127.0.0.5"}, Rootpath: []string{"copy"}}},
	})
}

func TestChangePolicyFollowsTheAnswer(t *testing.T) {
	tree := newTree()
	one, other := serve(t, tree, nfs4.Config{}).mount(1), serve(t, tree, nfs4.Config{}).mount(2)
	policy := func(c *client, locations ...nfs4.Location) any {
		tree.relocate(locations...)
		return c.attrs("/proj/a", v4.FATTR4_FS_STATUS, v4.FATTR4_CHANGE_POLICY)[v4.FATTR4_CHANGE_POLICY]
	}
	a, b := location("127.0.0.2", "/a"), location("127.0.0.3", "/b")
	going := b
	going.Going = true
	first := policy(one, a, b)
	if slices.Contains([]any{policy(one, b, a), policy(one, a), policy(one, a, going)}, first) {
		t.Error("change_policy stayed when the answer changed")
	}
	equal(t, policy(other, a, b), first)
}

func TestAtMostTenLocations(t *testing.T) {
	tree := newTree()
	c := serve(t, tree, nfs4.Config{}).mount(1)
	var locations []nfs4.Location
	var names []string
	for i := range 12 {
		names = append(names, fmt.Sprint("127.0.1.", i))
		locations = append(locations, location(names[i], "/"))
		tree.relocate(locations...)
		equal(t, c.servers("/proj/a"), names[:min(len(names), 10)])
		equal(t, len(c.info("/proj/a").FliItems), len(names))
	}
}

// sized returns a location, on a server of up to four bytes, that takes size bytes of fs_locations.
func sized(server string, size int) nfs4.Location {
	var path string
	for size -= 16; size > 0; size -= 256 {
		path += "/" + strings.Repeat("p", min(size, 256)-4)
	}
	return location(server, path)
}

func TestLocationsFitOnePage(t *testing.T) {
	tree := newTree()
	c := serve(t, tree, nfs4.Config{}).mount(0)
	const room = 4096 - 48 - 20 - 4 // less the other attributes, fs_root and the count
	root := pathname.MustParse("/proj/a")
	longName := func(n int) nfs4.Location { return location(strings.Repeat("s", n), "/") }
	equal(t, []bool{
		nfs4.Fits(root, sized("a", room)), nfs4.Fits(root, sized("a", room+4)),
		nfs4.Fits(root, longName(1024)), nfs4.Fits(root, longName(1025)),
	}, []bool{true, false, true, false})

	for _, tc := range []struct {
		locations []nfs4.Location
		want      []string
		size      int
	}{
		{[]nfs4.Location{sized("a", room), sized("b", 32)}, []string{"a"}, 4096},
		{[]nfs4.Location{sized("a", room-32), sized("b", 32)}, []string{"a", "b"}, 4096},
		{[]nfs4.Location{sized("a", room-32), sized("b", 36), sized("c", 32)}, []string{"a"}, 4096 - 32},
		{[]nfs4.Location{sized("a", room+4), longName(1025), sized("c", room)}, []string{"c"}, 4096},
	} {
		tree.relocate(tc.locations...)
		equal(t, c.servers("/proj/a"), tc.want)
		equal(t, len(encode(c.ok(walk("/proj/a"), getAttr(linuxReferral...)).Resarray[3])), tc.size)
	}
}

func TestLocatorFailures(t *testing.T) {
	for err, want := range map[error]v4.Nfsstat4{
		fmt.Errorf("busy: %w", nfs4.ErrDelay): v4.NFS4ERR_DELAY,
		errors.New("unreachable"):             v4.NFS4ERR_SERVERFAULT,
	} {
		tree := newTree()
		tree.resolve = func(_ context.Context, q nfs4.Query, r *nfs4.Referral) error {
			if len(r.Locations) != 0 || q.Name != nil || q.Client != netip.MustParseAddr("127.0.0.1") {
				t.Errorf("Resolve got %+v and %+v", q, r)
			}
			r.Locations = append(r.Locations, location("127.0.0.2", "/half/done"))
			return err
		}
		c := serve(t, tree, nfs4.Config{}).mount(1)
		c.do(want, walk("/proj/a"), getAttr(v4.FATTR4_FS_LOCATIONS))
		c.do(want, walk("/proj/a"), arg(&v4.NfsArgop4_OP_VERIFY{Opverify: v4.Verify4args{
			ObjAttributes: v4.Fattr4{Attrmask: mask(v4.FATTR4_FS_LOCATIONS)},
		}}))
		equal(t, c.locations("/proj"), v4.FsLocations4{})

		c.do(want, walk("/proj"), readDir(0, 0, 4096, v4.FATTR4_FS_LOCATIONS))
		equal(t, c.list("/proj", v4.FATTR4_RDATTR_ERROR, v4.FATTR4_FS_LOCATIONS), map[string]values{
			"a":   {v4.FATTR4_RDATTR_ERROR: want},
			"sub": {v4.FATTR4_RDATTR_ERROR: v4.NFS4_OK, v4.FATTR4_FS_LOCATIONS: v4.FsLocations4{}},
		})
	}
}
