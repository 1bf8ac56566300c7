package namespace

import (
	"encoding/binary"
	"errors"
	"math"
	"strings"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// FormatVersion is the version of the records that this package writes.
// docs/internals/formats.md describes them. Every version must stay readable.
const FormatVersion = 2

// The keys after HeadKey, which sort in this order.
const (
	filesetPrefix = "f/" // then the FSN's UUID
	historyPrefix = "h/" // then the number of the part
	entryPrefix   = "n/" // then the directory's id, and the name
	settingPrefix = "s/" // then the kind, a slash and the name
)

// The bytes that most values take, so that one allocation holds them.
const usualEntry, usualLocation = 64, 144

// entryKey is a name in a directory. The root has the zero key.
type entryKey struct {
	parent Stamp
	name   string
}

// entry is the stored form of a Node. With an id of 0 it is a deletion.
type entry struct {
	entryKey
	id, cookie, change    Stamp
	junction, filesetRoot bool
	fsn                   fedfs.FSN // see Node.target; zero if there is none
	options               string
	link                  string // a symbolic link's target
}

func (e entry) stat() Stat { return Stat{e.junction, e.fsn, e.options, e.link} }

func (e entry) isDirectory() bool { return e.id != 0 && e.stat().IsDirectory() }

func (k entryKey) key() []byte {
	key := append(make([]byte, 0, len(entryPrefix)+8+len(k.name)), entryPrefix...)
	return append(binary.BigEndian.AppendUint64(key, uint64(k.parent)), k.name...)
}

func decodeEntryKey(key []byte) (entryKey, error) {
	if key = key[len(entryPrefix):]; len(key) < 8 {
		return entryKey{}, xdr.ErrShort
	}
	return entryKey{Stamp(binary.BigEndian.Uint64(key)), string(key[8:])}, nil
}

// timeless returns the value as the history has it.
func (e entry) timeless() []byte {
	e.change = 0
	return e.record().Value
}

func (e entry) record() store.Record {
	key := e.key()
	if e.id == 0 {
		return store.Record{Key: key}
	}
	var w xdr.Encoder
	w.Reset(make([]byte, 0, usualEntry))
	hasFSN := !e.fsn.NSDB.IsZero()
	w.Uint32(packFlags(e.junction, e.filesetRoot, hasFSN, e.options != "", e.link != ""))
	w.Uint64(uint64(e.id))
	w.Uint64(uint64(e.cookie))
	if !e.junction {
		w.Uint64(uint64(e.change))
	}
	if hasFSN {
		w.Fixed(e.fsn.UUID[:])
		w.Text(e.fsn.NSDB.String())
	}
	if e.options != "" {
		w.Text(e.options)
	}
	if e.link != "" {
		w.Text(e.link)
	}
	return store.Record{Key: key, Value: w.Bytes()}
}

func filesetKey(id uuid.UUID) string { return filesetPrefix + string(id[:]) }

func parseFilesetKey(key string) (id uuid.UUID, ok bool) {
	rest, ok := strings.CutPrefix(key, filesetPrefix)
	if ok {
		id, _ = uuid.FromBytes([]byte(rest)) // no fileset has a bad one
	}
	return id, ok
}

// filesetRecord returns the record of a built-in FSN with its FSLs, or with nil, its deletion.
func filesetRecord(id uuid.UUID, f *fedfs.Fileset) store.Record {
	key := []byte(filesetKey(id))
	if f == nil {
		return store.Record{Key: key}
	}
	var w xdr.Encoder
	w.Reset(make([]byte, 0, usualLocation*len(f.FSLs)))
	w.Uint32(f.TTL)
	encodeNotes(&w, f.Notes)
	w.Uint32(uint32(len(f.FSLs)))
	for _, l := range f.FSLs {
		w.Fixed(l.UUID[:])
		w.Text(l.Location.Server.String())
		pathname.Encode(&w, l.Location.Path)
		w.Int32(l.Currency)
		w.Int32(l.ValidFor)
		w.Uint32(packFlags(l.Writable, l.Going, l.Split, l.RDMA, l.VarSub))
		w.Fixed([]byte{
			l.ClassSimul, l.ClassHandle, l.ClassFileid, l.ClassWritever, l.ClassChange, l.ClassReaddir,
			l.ReadRank, l.ReadOrder, l.WriteRank, l.WriteOrder,
		})
		encodeNotes(&w, l.Notes)
	}
	return store.Record{Key: key, Value: w.Bytes()}
}

func encodeNotes(w *xdr.Encoder, n *fedfs.Notes) {
	if n == nil {
		n = &fedfs.Notes{}
	}
	w.Uint32(uint32(len(n.Annotations)))
	for _, a := range n.Annotations {
		w.Text(a.Key)
		w.Text(a.Value)
	}
	w.Uint32(uint32(len(n.Descriptions)))
	for _, text := range n.Descriptions {
		w.Text(text)
	}
}

// decoder reads records. It remembers the hosts that it has parsed, so that a
// load makes little garbage and a process's peak stays near its steady size.
type decoder struct {
	servers map[string]fedfs.Server
	nsdbs   map[string]fedfs.NSDBName
	options map[string]string
}

func (c *decoder) entry(r store.Record) (e entry, err error) {
	if e.entryKey, err = decodeEntryKey(r.Key); err != nil || len(r.Value) == 0 {
		return e, err
	}
	var (
		d                          xdr.Decoder
		hasFSN, hasOptions, isLink bool
	)
	d.Reset(r.Value)
	unpackFlags(&d, &e.junction, &e.filesetRoot, &hasFSN, &hasOptions, &isLink)
	e.id, e.cookie = Stamp(d.Uint64()), Stamp(d.Uint64())
	if !e.junction {
		e.change = Stamp(d.Uint64())
	}
	if hasFSN {
		copy(e.fsn.UUID[:], d.Fixed(len(e.fsn.UUID)))
		e.fsn.NSDB = parseOnce(&d, &c.nsdbs, fedfs.ParseNSDBName)
	}
	if hasOptions {
		e.options = parseOnce(&d, &c.options, func(text string) (string, error) { return text, nil })
	}
	if isLink {
		if e.link = d.Text(pathname.MaxBytes); e.junction || e.filesetRoot || hasFSN || pathname.CheckTarget(e.link) != nil {
			d.Fail(xdr.ErrValue)
		}
	}
	if e.id == 0 || e.id == e.parent || e.id > math.MaxInt64 || e.junction && (!hasFSN || e.filesetRoot) {
		d.Fail(xdr.ErrValue)
	}
	if e.parent != 0 {
		err = pathname.CheckName(e.name)
	}
	return e, errors.Join(err, finished(&d))
}

func (c *decoder) fileset(r store.Record) (id uuid.UUID, f *fedfs.Fileset, err error) {
	if len(r.Key) != len(filesetPrefix)+len(id) {
		return id, nil, xdr.ErrValue
	}
	copy(id[:], r.Key[len(filesetPrefix):])
	if len(r.Value) == 0 {
		return id, nil, nil
	}
	var d xdr.Decoder
	d.Reset(r.Value)
	ttl, notes := d.Uint32(), decodeNotes(&d)
	f = newFileset(d.Count(fedfs.MaxFSLs))
	f.TTL, f.Notes = ttl, notes
	for i := range f.FSLs {
		l := &f.FSLs[i]
		copy(l.UUID[:], d.Fixed(len(l.UUID)))
		l.Location.Server = parseOnce(&d, &c.servers, fedfs.ParseServer)
		if l.Location.Path, err = pathname.Decode(&d); err != nil {
			return id, nil, err
		}
		if i > 0 && l.Location.Path == f.FSLs[i-1].Location.Path {
			l.Location.Path = f.FSLs[i-1].Location.Path // replicas can share the memory
		}
		l.Currency, l.ValidFor = d.Int32(), d.Int32()
		unpackFlags(&d, &l.Writable, &l.Going, &l.Split, &l.RDMA, &l.VarSub)
		var b [10]byte
		copy(b[:], d.Fixed(len(b)))
		l.ClassSimul, l.ClassHandle, l.ClassFileid, l.ClassWritever, l.ClassChange, l.ClassReaddir = b[0], b[1], b[2], b[3], b[4], b[5]
		l.ReadRank, l.ReadOrder, l.WriteRank, l.WriteOrder = b[6], b[7], b[8], b[9]
		l.Notes = decodeNotes(&d)
	}
	return id, f, finished(&d)
}

// newFileset makes the usual fileset one allocation.
func newFileset(fsls int) *fedfs.Fileset {
	if fsls != 2 {
		return &fedfs.Fileset{FSLs: make([]fedfs.FSL, fsls)}
	}
	both := new(struct {
		fileset fedfs.Fileset
		fsls    [2]fedfs.FSL
	})
	both.fileset.FSLs = both.fsls[:]
	return &both.fileset
}

func decodeNotes(d *xdr.Decoder) *fedfs.Notes {
	var (
		annotations  []fedfs.Annotation
		descriptions []string
	)
	for range d.Count(d.Len()) {
		annotations = append(annotations, fedfs.Annotation{Key: d.Text(d.Len()), Value: d.Text(d.Len())})
	}
	for range d.Count(d.Len()) {
		descriptions = append(descriptions, d.Text(d.Len()))
	}
	if annotations == nil && descriptions == nil {
		return nil
	}
	return &fedfs.Notes{Annotations: annotations, Descriptions: descriptions}
}

// maxRemembered bounds each of a decoder's maps.
const maxRemembered = 10_000

func parseOnce[T any](d *xdr.Decoder, seen *map[string]T, parse func(string) (T, error)) T {
	text := d.Opaque(d.Len())
	v, ok := (*seen)[string(text)]
	if ok {
		return v
	}
	v, err := parse(string(text))
	if err != nil {
		d.Fail(err)
		return v
	}
	if *seen == nil || len(*seen) == maxRemembered {
		*seen = map[string]T{}
	}
	(*seen)[string(text)] = v
	return v
}

// packFlags puts the first flag in the lowest bit.
func packFlags(flags ...bool) (bits uint32) {
	for i, set := range flags {
		if set {
			bits |= 1 << i
		}
	}
	return bits
}

func unpackFlags(d *xdr.Decoder, flags ...*bool) {
	bits := d.Uint32()
	for i, flag := range flags {
		*flag = bits&(1<<i) != 0
	}
	if bits>>len(flags) != 0 {
		d.Fail(xdr.ErrValue)
	}
}

func finished(d *xdr.Decoder) error {
	if d.Len() > 0 {
		return xdr.ErrTooLong
	}
	return d.Err()
}
