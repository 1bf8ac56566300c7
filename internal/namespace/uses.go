package namespace

import (
	"io"
	"time"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// This file keeps the time of each junction's last use, in seconds since 1970. That is this
// process's own knowledge, and no part of the store. It is kept with the FSN, where it takes no
// room, so junctions that share a fileset share it.

// Use records a use. It writes to memory at most once a second.
func (n *Node) Use(now uint32) {
	if t := n.target.Load(); t != nil {
		t.use(now)
	}
}

func (t *target) use(when uint32) {
	if t.used.Load() < when {
		t.used.Store(when)
	}
}

// LastUse returns the time of the last use, or else of the node's making.
func (n *Node) LastUse() time.Time {
	if t := n.target.Load(); t != nil && int64(t.used.Load()) > n.id.Time().Unix() {
		return time.Unix(int64(t.used.Load()), 0)
	}
	return n.id.Time()
}

// WriteUses writes the uses, for ReadUses.
func (ns *Namespace) WriteUses(w io.Writer) error {
	return ns.look(func(t *tree) (err error) {
		var e xdr.Encoder
		for target := range t.targets.all() {
			if used := target.used.Load(); used != 0 && err == nil {
				e.Truncate(0)
				e.Fixed(target.fsn.UUID[:])
				e.Text(target.fsn.NSDB.String())
				e.Uint32(used)
				_, err = w.Write(e.Bytes())
			}
		}
		return err
	})
}

// ReadUses records the uses that WriteUses wrote.
func (ns *Namespace) ReadUses(data []byte) error {
	return ns.look(func(t *tree) error {
		var nsdbs map[string]fedfs.NSDBName
		d := xdr.NewDecoder(data)
		for d.Len() > 0 && d.Err() == nil {
			var fsn fedfs.FSN
			copy(fsn.UUID[:], d.Fixed(len(fsn.UUID)))
			fsn.NSDB = parseOnce(d, &nsdbs, fedfs.ParseNSDBName)
			if used, target := d.Uint32(), t.targets.find(fsn); target != nil {
				target.use(used)
			}
		}
		return d.Err()
	})
}

// inheritUses carries them over a load. What old lacks has come back or is new, and counts as used now.
func (t *tree) inheritUses(old *tree, now uint32) {
	for target := range t.targets.all() {
		if before := old.targets.find(target.fsn); before != nil {
			target.use(before.used.Load())
		} else {
			target.use(now)
		}
	}
}
