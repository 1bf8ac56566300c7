package nfs4_test

import (
	"bytes"
	"io"
	"maps"
	"slices"
	"testing"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"
)

// values holds decoded attributes by their number.
type values map[int]any

type attrReader func(io.Reader) (any, error)

func scalar[T any](read func(io.Reader) (T, int64, error)) attrReader {
	return func(r io.Reader) (any, error) {
		v, _, err := read(r)
		return v, err
	}
}

func composite[T any](read func(io.Reader, *T) (int64, error)) attrReader {
	return func(r io.Reader) (any, error) {
		var v T
		_, err := read(r, &v)
		return v, err
	}
}

// rootAttrs says how to read each supported attribute, and what its value is on the root.
var rootAttrs = map[int]struct {
	read attrReader
	want any // nil if another test checks it
}{
	v4.FATTR4_SUPPORTED_ATTRS:    {scalar(v4.ReadFattr4SupportedAttrs), nil},
	v4.FATTR4_TYPE:               {scalar(v4.ReadFattr4Type), v4.NF4DIR},
	v4.FATTR4_FH_EXPIRE_TYPE:     {scalar(v4.ReadFattr4FhExpireType), uint32(v4.FH4_PERSISTENT)},
	v4.FATTR4_CHANGE:             {scalar(v4.ReadFattr4Change), uint64(2)},
	v4.FATTR4_SIZE:               {scalar(v4.ReadFattr4Size), uint64(4096)},
	v4.FATTR4_LINK_SUPPORT:       {scalar(v4.ReadFattr4LinkSupport), false},
	v4.FATTR4_SYMLINK_SUPPORT:    {scalar(v4.ReadFattr4SymlinkSupport), true},
	v4.FATTR4_NAMED_ATTR:         {scalar(v4.ReadFattr4NamedAttr), false},
	v4.FATTR4_FSID:               {composite(v4.ReadFattr4Fsid), v4.Fsid4{Major: rootID}},
	v4.FATTR4_UNIQUE_HANDLES:     {scalar(v4.ReadFattr4UniqueHandles), true},
	v4.FATTR4_LEASE_TIME:         {scalar(v4.ReadFattr4LeaseTime), uint32(90)},
	v4.FATTR4_RDATTR_ERROR:       {scalar(v4.ReadFattr4RdattrError), v4.NFS4_OK},
	v4.FATTR4_ACLSUPPORT:         {scalar(v4.ReadFattr4Aclsupport), uint32(0)},
	v4.FATTR4_CANSETTIME:         {scalar(v4.ReadFattr4Cansettime), false},
	v4.FATTR4_CASE_INSENSITIVE:   {scalar(v4.ReadFattr4CaseInsensitive), false},
	v4.FATTR4_CASE_PRESERVING:    {scalar(v4.ReadFattr4CasePreserving), true},
	v4.FATTR4_CHOWN_RESTRICTED:   {scalar(v4.ReadFattr4ChownRestricted), true},
	v4.FATTR4_FILEHANDLE:         {scalar(v4.ReadFattr4Filehandle), []byte("\x01a test namespace\x00\x00\x00\x00\x00\x00\x00\x01")},
	v4.FATTR4_FILEID:             {scalar(v4.ReadFattr4Fileid), uint64(rootID)},
	v4.FATTR4_FILES_AVAIL:        {scalar(v4.ReadFattr4FilesAvail), uint64(0)},
	v4.FATTR4_FILES_FREE:         {scalar(v4.ReadFattr4FilesFree), uint64(0)},
	v4.FATTR4_FILES_TOTAL:        {scalar(v4.ReadFattr4FilesTotal), uint64(0)},
	v4.FATTR4_FS_LOCATIONS:       {composite(v4.ReadFattr4FsLocations), v4.FsLocations4{}},
	v4.FATTR4_HOMOGENEOUS:        {scalar(v4.ReadFattr4Homogeneous), true},
	v4.FATTR4_MAXFILESIZE:        {scalar(v4.ReadFattr4Maxfilesize), uint64(1<<63 - 1)},
	v4.FATTR4_MAXLINK:            {scalar(v4.ReadFattr4Maxlink), uint32(1<<31 - 1)},
	v4.FATTR4_MAXNAME:            {scalar(v4.ReadFattr4Maxname), uint32(255)},
	v4.FATTR4_MAXREAD:            {scalar(v4.ReadFattr4Maxread), uint64(65536)},
	v4.FATTR4_MAXWRITE:           {scalar(v4.ReadFattr4Maxwrite), uint64(65536)},
	v4.FATTR4_MODE:               {scalar(v4.ReadFattr4Mode), uint32(0o555)},
	v4.FATTR4_NO_TRUNC:           {scalar(v4.ReadFattr4NoTrunc), true},
	v4.FATTR4_NUMLINKS:           {scalar(v4.ReadFattr4Numlinks), uint32(4)},
	v4.FATTR4_OWNER:              {scalar(v4.ReadFattr4Owner), "0"},
	v4.FATTR4_OWNER_GROUP:        {scalar(v4.ReadFattr4OwnerGroup), "0"},
	v4.FATTR4_RAWDEV:             {composite(v4.ReadFattr4Rawdev), v4.Specdata4{}},
	v4.FATTR4_SPACE_AVAIL:        {scalar(v4.ReadFattr4SpaceAvail), uint64(0)},
	v4.FATTR4_SPACE_FREE:         {scalar(v4.ReadFattr4SpaceFree), uint64(0)},
	v4.FATTR4_SPACE_TOTAL:        {scalar(v4.ReadFattr4SpaceTotal), uint64(0)},
	v4.FATTR4_SPACE_USED:         {scalar(v4.ReadFattr4SpaceUsed), uint64(0)},
	v4.FATTR4_TIME_ACCESS:        {composite(v4.ReadFattr4TimeAccess), v4.Nfstime4{Seconds: 1_700_000_000, Nseconds: 5}},
	v4.FATTR4_TIME_DELTA:         {composite(v4.ReadFattr4TimeDelta), v4.Nfstime4{Nseconds: 1}},
	v4.FATTR4_TIME_METADATA:      {composite(v4.ReadFattr4TimeMetadata), v4.Nfstime4{Seconds: 1_700_000_000, Nseconds: 5}},
	v4.FATTR4_TIME_MODIFY:        {composite(v4.ReadFattr4TimeModify), v4.Nfstime4{Seconds: 1_700_000_000, Nseconds: 5}},
	v4.FATTR4_MOUNTED_ON_FILEID:  {scalar(v4.ReadFattr4MountedOnFileid), uint64(rootID)},
	v4.FATTR4_CHANGE_POLICY:      {composite(v4.ReadFattr4ChangePolicy), nil},
	v4.FATTR4_FS_STATUS:          {composite(v4.ReadFattr4FsStatus), v4.Fs4Status{FssType: v4.STATUS4_UPDATED, FssAge: -1}},
	v4.FATTR4_FS_LOCATIONS_INFO:  {composite(v4.ReadFattr4FsLocationsInfo), nil},
	v4.FATTR4_SUPPATTR_EXCLCREAT: {scalar(v4.ReadFattr4SuppattrExclcreat), []uint32(nil)},
	v4.FATTR4_FS_CHARSET_CAP:     {scalar(v4.ReadFattr4FsCharsetCap), uint32(v4.FSCHARSET_CAP4_ALLOWS_ONLY_UTF8)},
}

func decodeAttrs(t testing.TB, f v4.Fattr4) values {
	t.Helper()
	all, r := values{}, bytes.NewReader(f.AttrVals)
	for a := range 32 * len(f.Attrmask) {
		if f.Attrmask[a/32]&(1<<(a%32)) == 0 {
			continue
		}
		if rootAttrs[a].read == nil {
			t.Fatalf("unexpected attribute %d", a)
		}
		v, err := rootAttrs[a].read(r)
		must(t, err)
		all[a] = v
	}
	equal(t, r.Len(), 0)
	return all
}

func (c *client) attrs(path string, attrs ...int) values {
	c.t.Helper()
	return decodeAttrs(c.t, c.fattr(path, attrs...))
}

func (v values) numbers() []int { return slices.Sorted(maps.Keys(v)) }

// readable returns every attribute that is not set-only, and many that do not exist.
func readable() (attrs []int) {
	for a := range 160 {
		if !slices.Contains([]int{48, 54, 63, 70, 72, 74}, a) {
			attrs = append(attrs, a)
		}
	}
	return attrs
}

func TestEveryAttribute(t *testing.T) {
	eachMinor(t, func(t *testing.T, _ *fakeTree, c *client) {
		got := c.attrs("/", readable()...)
		want := slices.DeleteFunc(slices.Sorted(maps.Keys(rootAttrs)), func(a int) bool { return c.minor == 0 && a > 55 })
		equal(t, got.numbers(), want)
		equal[any](t, got[v4.FATTR4_SUPPORTED_ATTRS], mask(want...))
		for a, v := range got {
			if rootAttrs[a].want != nil {
				equal(t, values{a: v}, values{a: rootAttrs[a].want})
			}
		}
		equal(t, c.attrs("/"), values{})
		equal(t, c.attrs("/proj/sub", v4.FATTR4_FSID, v4.FATTR4_FILEID),
			values{v4.FATTR4_FSID: v4.Fsid4{Major: rootID}, v4.FATTR4_FILEID: uint64(subID)})
		c.do(v4.NFS4ERR_INVAL, putRoot, getAttr(v4.FATTR4_TIME_MODIFY_SET))
		c.do(v4.NFS4ERR_INVAL, putRoot, readDir(0, 0, 4096, v4.FATTR4_TIME_ACCESS_SET))
	})
}

func TestVerify(t *testing.T) {
	eachMinor(t, func(_ *testing.T, _ *fakeTree, c *client) {
		check := func(path string, f v4.Fattr4, verify, nverify v4.Nfsstat4) {
			c.t.Helper()
			c.do(verify, walk(path), arg(&v4.NfsArgop4_OP_VERIFY{Opverify: v4.Verify4args{ObjAttributes: f}}))
			c.do(nverify, walk(path), arg(&v4.NfsArgop4_OP_NVERIFY{Opnverify: v4.Nverify4args{ObjAttributes: f}}))
		}
		refused := func(path string, want v4.Nfsstat4, attrs ...int) {
			c.t.Helper()
			check(path, v4.Fattr4{Attrmask: mask(attrs...)}, want, want)
		}
		change := c.fattr("/proj", v4.FATTR4_CHANGE, v4.FATTR4_OWNER)
		check("/proj", change, v4.NFS4_OK, v4.NFS4ERR_SAME)
		check("/proj/sub", change, v4.NFS4ERR_NOT_SAME, v4.NFS4_OK)
		refused("/", v4.NFS4ERR_INVAL, v4.FATTR4_RDATTR_ERROR)
		refused("/", v4.NFS4ERR_INVAL, v4.FATTR4_TIME_MODIFY_SET)
		refused("/", v4.NFS4ERR_INVAL, 200)
		refused("/", v4.NFS4ERR_ATTRNOTSUPP, v4.FATTR4_ACL)

		where := c.fattr("/proj/a", v4.FATTR4_FSID, v4.FATTR4_FS_LOCATIONS)
		check("/proj/a", where, v4.NFS4_OK, v4.NFS4ERR_SAME)
		check("/home/ann", where, v4.NFS4ERR_NOT_SAME, v4.NFS4_OK)
		refused("/proj/a", v4.NFS4ERR_MOVED, v4.FATTR4_FSID)
		refused("/proj/a", v4.NFS4ERR_MOVED, v4.FATTR4_FS_LOCATIONS, v4.FATTR4_TYPE)
	})
}
