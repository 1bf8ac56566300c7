package nfs4_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	"github.com/fedgate/fedgate/nfs4"
)

func readDir(cookie uint64, dirCount, maxCount uint32, attrs ...int) op {
	return arg(&v4.NfsArgop4_OP_READDIR{Opreaddir: v4.Readdir4args{
		Cookie: cookie, Dircount: dirCount, Maxcount: maxCount, AttrRequest: mask(attrs...),
	}})
}

func (c *client) page(path string, read op) (entries []*v4.Entry4, eof bool) {
	c.t.Helper()
	list := last[v4.Readdir4resok](c.ok(walk(path), read)).Reply
	for e := list.Entries; e != nil; e = e.Nextentry {
		entries = append(entries, e)
	}
	return entries, list.Eof
}

// list reads a directory that fits one page.
func (c *client) list(path string, attrs ...int) map[string]values {
	c.t.Helper()
	entries, eof := c.page(path, readDir(0, 0, 8192, attrs...))
	equal(c.t, eof, true)
	all := map[string]values{}
	for _, e := range entries {
		all[e.Name] = decodeAttrs(c.t, e.Attrs)
	}
	return all
}

// fill makes /big with n junctions, whose names have four bytes.
func fill(tree *fakeTree, n int) {
	tree.add("/big", nfs4.Directory)
	for i := range n {
		tree.add(fmt.Sprintf("/big/%04d", i), nfs4.Junction)
	}
}

func TestReadDirOfJunctions(t *testing.T) {
	eachMinor(t, func(t *testing.T, tree *fakeTree, c *client) {
		got := c.list("/proj", v4.FATTR4_TYPE, v4.FATTR4_FSID, v4.FATTR4_RDATTR_ERROR, v4.FATTR4_FILEHANDLE,
			v4.FATTR4_FILEID, v4.FATTR4_MOUNTED_ON_FILEID, v4.FATTR4_CHANGE_POLICY)
		equal(t, got, map[string]values{
			"a": {
				v4.FATTR4_FSID: v4.Fsid4{Major: junctionID}, v4.FATTR4_RDATTR_ERROR: v4.NFS4ERR_MOVED,
				v4.FATTR4_MOUNTED_ON_FILEID: uint64(junctionID),
			},
			"sub": {
				v4.FATTR4_TYPE: v4.NF4DIR, v4.FATTR4_FSID: v4.Fsid4{Major: rootID}, v4.FATTR4_RDATTR_ERROR: v4.NFS4_OK,
				v4.FATTR4_FILEHANDLE: c.handle(walk("/proj/sub")), v4.FATTR4_FILEID: uint64(subID),
				v4.FATTR4_MOUNTED_ON_FILEID: uint64(subID),
			},
		})
		c.do(v4.NFS4ERR_MOVED, walk("/proj"), readDir(0, 0, 4096, v4.FATTR4_FSID))
		equal(t, c.list("/home"), map[string]values{})
		equal(t, tree.queries.Load(), 0)

		equal(t, c.list("/proj", v4.FATTR4_RDATTR_ERROR, v4.FATTR4_FILEHANDLE, v4.FATTR4_FS_LOCATIONS)["a"],
			values{v4.FATTR4_RDATTR_ERROR: v4.NFS4_OK, v4.FATTR4_FS_LOCATIONS: locationsOfA})
	})
}

func TestReadDirSizes(t *testing.T) {
	tree := newTree()
	fill(tree, 2000)
	s := serve(t, tree, nfs4.Config{})
	c := s.mount(1)
	const frame, entry, name = 16, 36, 16
	for _, tc := range []struct {
		dirCount, maxCount uint32
		want               int
	}{
		{0, frame + entry, 1},
		{0, frame + 2*entry - 1, 1},
		{0, frame + 2*entry, 2},
		{1, 4096, 1},
		{3*name - 1, 4096, 2},
		{3 * name, 4096, 3},
		{0, 1<<32 - 1, (65536 - frame) / entry},
	} {
		entries, eof := c.page("/big", readDir(0, tc.dirCount, tc.maxCount, v4.FATTR4_RDATTR_ERROR))
		if len(entries) != tc.want || eof {
			t.Errorf("%+v: got %d entries, eof %v", tc, len(entries), eof)
		}
	}
	c.do(v4.NFS4ERR_TOOSMALL, walk("/big"), readDir(0, 0, frame+entry-1, v4.FATTR4_RDATTR_ERROR))
	c.do(v4.NFS4ERR_TOOSMALL, walk("/proj/sub"), readDir(0, 0, frame-1))
	c.ok(walk("/proj/sub"), readDir(0, 0, frame))
	c.do(v4.NFS4ERR_BAD_COOKIE, putRoot, readDir(1, 0, 4096))
	c.do(v4.NFS4ERR_BAD_COOKIE, putRoot, readDir(2, 0, 4096))

	// A page shrinks to what the session allows.
	narrow, fore := s.connect(1), wideChannel
	fore.CaMaxresponsesize = minResponse + 3*8 + frame + 5*entry
	narrow.open("narrow", fore)
	entries, _ := narrow.page("/big", readDir(0, 0, 4096, v4.FATTR4_RDATTR_ERROR))
	equal(t, len(entries), 5)
}

func TestCookiesSurviveChanges(t *testing.T) {
	tree := newTree()
	fill(tree, 200)
	c := serve(t, tree, nfs4.Config{}).mount(0)
	seen := map[string]int{}
	var cookie uint64
	for round := 0; ; round++ {
		entries, eof := c.page("/big", readDir(cookie, 0, 400, v4.FATTR4_RDATTR_ERROR))
		for _, e := range entries {
			seen[e.Name]++
		}
		if eof {
			break
		}
		// Take away the very entry that the cookie names.
		final := entries[len(entries)-1]
		cookie = final.Cookie
		tree.remove("/big/" + final.Name)
		tree.add(fmt.Sprint("/big/new", round), nfs4.Directory)
	}
	for i := range 200 {
		equal(t, seen[fmt.Sprintf("%04d", i)], 1)
	}
}

func TestSlowLocatorEndsThePage(t *testing.T) {
	tree := newTree()
	tree.resolve = func(context.Context, nfs4.Query, *nfs4.Referral) error {
		time.Sleep(1100 * time.Millisecond)
		return nil
	}
	entries, eof := serve(t, tree, nfs4.Config{}).mount(0).page("/proj", readDir(0, 0, 4096, v4.FATTR4_FS_LOCATIONS))
	if len(entries) != 1 || eof {
		t.Errorf("got %d entries, eof %v", len(entries), eof)
	}
}
