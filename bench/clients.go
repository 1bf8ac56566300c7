package bench

import (
	"cmp"
	"context"
	"fmt"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// arrivals runs the operations of Mount and Idle, one after another.
func (w *worker) arrivals(ctx context.Context) {
	s := &w.slots[0]
	for ctx.Err() == nil {
		now := w.now()
		due, ok := w.nextDue(now)
		if !ok {
			return
		}
		if due > now {
			sleep(ctx, due-now)
		}
		client := w.number + 1
		w.draw(s, due)
		err := w.visit(ctx, client, s)
		w.complete(s, w.now(), err)
	}
}

// visit is the life of one client.
func (w *worker) visit(ctx context.Context, client int, s *slot) error {
	c, err := w.open(ctx, client)
	if err != nil {
		return err
	}
	switch {
	case w.Minor > 0:
		err = c.openSession()
	case w.Workload == Idle:
		err = c.setClientID(newOwner())
	default:
		// A 4.0 client has no way to leave. Each takes the place of the one before,
		// or they would fill the server's table until their leases end.
		err = c.setClientID(w.owner)
	}
	if err == nil {
		err = c.statRoot()
	}
	if err == nil {
		err = c.perform(w.targets, w.script, s)
	}
	if err == nil && w.Workload == Idle {
		w.idle = append(w.idle, c)
		return nil
	}
	return cmp.Or(err, c.leave())
}

// statRoot makes the call with which every mount starts.
func (c *conn) statRoot() error {
	mask := linuxAttributes()
	r := c.call(3, func(e *xdr.Encoder) {
		e.Uint32(uint32(nfsproto.OpPutRootFH))
		e.Uint32(uint32(nfsproto.OpGetFH))
		e.Uint32(uint32(nfsproto.OpGetAttr))
		mask.Encode(e)
	})
	r.expect(nfsproto.OpPutRootFH)
	r.expect(nfsproto.OpGetFH)
	r.Opaque(nfsproto.MaxHandleSize)
	r.expect(nfsproto.OpGetAttr)
	got, values := r.attributes(mask)
	if !got.Has(nfsproto.AttrType) || nfsproto.FileType(xdr.NewDecoder(values).Uint32()) != nfsproto.TypeDirectory {
		r.wrong("the root is not a directory")
	}
	return r.finish()
}

// wakeIdle has the idle clients show that they are still served, and leave. One that
// is not no longer counts as a success, and nor do those that time runs out for.
func (w *worker) wakeIdle() {
	// Each call that is answered earns more time, so only a silent server uses it up.
	giveUp := w.now() + w.Timeout
	for _, c := range w.idle {
		err := errUnsent
		if c.broken = w.now() > giveUp; !c.broken {
			err = c.statRoot()
		}
		if err = cmp.Or(err, c.leave()); err != nil {
			w.operations.Add(-1)
			w.fail(1, fmt.Errorf("after being idle: %w", err))
		} else {
			giveUp = w.now() + w.Timeout
		}
	}
	w.idle = nil
}
