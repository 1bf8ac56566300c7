package namespace

import (
	"bytes"
	"compress/flate"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

const (
	// packFrom is the size from which a part's edits are compressed.
	packFrom = 4 << 10
	// maxEditBytes bounds them when they are read again. A commit cannot make so many.
	maxEditBytes = 64 << 20
)

// Part is the history's record of one commit.
type Part struct {
	// Change is the number of the change, and Index counts its commits from 0.
	Change uint64
	Index  uint32
	Time   time.Time
	Author
	// Undoes is the change that it takes back, if any, and Left how many parts of that remain.
	Undoes uint64
	Left   uint32
	// Restore marks a commit that replaced everything. It has no edits; Kept names the files,
	// on its gateway, that have what was there.
	Restore bool
	Kept    []string

	number uint64 // in the order of the commits
	size   int
	// A part that was read has its edits encoded until they are needed.
	edits   []edit
	encoded []byte
	packed  bool
}

// edit is a record's value before and after a commit. Directories have no change attribute here.
// With both equal, it is a fileset that explains an entry beside it.
type edit struct {
	key           string
	before, after []byte
	// path is that of an entry, or of one that has the fileset. It is the root where there is none.
	path pathname.Path
}

func partKey(number uint64) []byte {
	return binary.BigEndian.AppendUint64([]byte(historyPrefix), number)
}

// packers saves each commit a megabyte of garbage.
var packers = sync.Pool{New: func() any {
	w, _ := flate.NewWriter(nil, flate.BestSpeed) // it fails only for a wrong level
	return w
}}

// appendPart returns the record of the history's next part, and counts it.
func (h *head) appendPart(p *Part) store.Record {
	var edits, w xdr.Encoder
	edits.Reset(make([]byte, 0, len(p.edits)*(usualEntry+usualLocation)))
	for _, e := range p.edits {
		edits.Text(e.key)
		edits.Opaque(e.before)
		edits.Opaque(e.after)
		pathname.Encode(&edits, e.path)
	}
	encoded, packed := edits.Bytes(), edits.Len() >= packFrom
	if packed {
		var small bytes.Buffer
		packer := packers.Get().(*flate.Writer)
		packer.Reset(&small)
		_, _ = packer.Write(encoded) // a Buffer does not fail
		_ = packer.Close()
		packers.Put(packer)
		encoded = small.Bytes()
	}
	w.Uint32(packFlags(packed, p.Restore, p.Person != ""))
	w.Uint64(p.Change)
	w.Uint32(p.Index)
	w.Int64(p.Time.UnixMicro())
	for _, text := range []string{p.Who, p.Via, p.Gateway, p.What} {
		w.Text(text)
	}
	if p.Person != "" {
		w.Text(p.Person)
	}
	w.Uint64(p.Undoes)
	w.Uint32(p.Left)
	w.Uint32(uint32(len(p.Kept)))
	for _, file := range p.Kept {
		w.Text(file)
	}
	w.Opaque(encoded)
	r := store.Record{Key: partKey(h.next), Value: w.Bytes()}
	h.next, h.historyBytes = h.next+1, h.historyBytes+uint64(len(r.Value))
	return r
}

func decodePart(number uint64, value []byte) (*Part, error) {
	p, d := &Part{number: number, size: len(value)}, xdr.NewDecoder(value)
	var hasPerson bool
	unpackFlags(d, &p.packed, &p.Restore, &hasPerson)
	p.Change, p.Index, p.Time = d.Uint64(), d.Uint32(), time.UnixMicro(d.Int64())
	p.Who, p.Via, p.Gateway, p.What = d.Text(d.Len()), d.Text(d.Len()), d.Text(d.Len()), d.Text(d.Len())
	if hasPerson {
		p.Person = d.Text(d.Len())
	}
	p.Undoes, p.Left = d.Uint64(), d.Uint32()
	for range d.Count(d.Len()) {
		p.Kept = append(p.Kept, d.Text(d.Len()))
	}
	p.encoded = d.Opaque(d.Len())
	return p, p.damage(finished(d))
}

// decodeEdits keeps nothing, so that a large change can be held in its small form.
func (p *Part) decodeEdits() (edits []edit, err error) {
	encoded := p.encoded
	if p.edits != nil {
		return p.edits, nil
	} else if p.packed {
		encoded, err = io.ReadAll(io.LimitReader(flate.NewReader(bytes.NewReader(encoded)), maxEditBytes))
	}
	d := xdr.NewDecoder(encoded)
	for err == nil && d.Len() > 0 {
		e := edit{key: d.Text(d.Len()), before: d.Opaque(d.Len()), after: d.Opaque(d.Len())}
		e.path, err = pathname.Decode(d)
		edits = append(edits, e)
	}
	return edits, p.damage(errors.Join(err, d.Err()))
}

func (p *Part) damage(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: part %d of the history: %w", store.ErrDamaged, p.number, err)
}
