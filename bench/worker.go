package bench

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"time"
)

const zipfExponent = 1.1

var errUnsent = errors.New("operations were due, but the time was up before they could be sent")

// slot holds one operation in flight.
type slot struct {
	id     int
	busy   bool
	xid    uint32
	due    time.Duration // when its latency starts
	index  int
	target *target
	step   int // of the script

	listing listing // lasts from one operation to the next
	entries int64
}

// worker runs every Connections-th operation, in one goroutine.
type worker struct {
	*run
	tally
	number  int // of its next operation
	random  *rand.Rand
	zipf    *rand.Zipf
	entries int64

	conn  *conn
	slots []slot
	free  []*slot

	owner string  // the name of its 4.0 clients
	idle  []*conn // its clients that stay
}

func newWorker(r *run, index int) *worker {
	w := &worker{run: r, number: index, slots: make([]slot, r.Depth), owner: newOwner()}
	w.random = rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))
	if r.Distribution == Zipf {
		w.zipf = rand.NewZipf(w.random, zipfExponent, 1, uint64(len(r.targets.list)-1))
	}
	for i := range w.slots {
		w.slots[i].id = i
		w.free = append(w.free, &w.slots[i])
	}
	return w
}

func (w *worker) connect(ctx context.Context) (err error) {
	if w.conn, err = w.open(ctx, 0); err != nil {
		return err
	}
	return w.conn.openSession()
}

func (w *worker) leave() {
	if w.conn != nil {
		_ = w.conn.leave() // the lease ends by itself
	}
}

func (w *worker) work(ctx context.Context) {
	if w.newClients() {
		w.arrivals(ctx)
	} else if err := w.pipeline(); err != nil {
		w.conn.broken = true
		w.fail(max(len(w.slots)-len(w.free), 1), err)
	}
	if w.Rate > 0 || w.Workload == Idle {
		w.fail((w.Count-w.number+w.Connections-1)/w.Connections, errUnsent)
	}
	for i := range w.slots {
		w.entries += w.slots[i].entries
	}
}

// nextDue returns when the next operation is due, if there is one. At a fixed rate
// it is still sent when the run is over, since to drop the backlog would hide the
// longest waits.
func (w *worker) nextDue(now time.Duration) (due time.Duration, ok bool) {
	switch {
	case w.number >= w.Count:
		return 0, false
	case w.Rate == 0:
		return now, now < w.Duration
	}
	return time.Duration(float64(w.number) * float64(time.Second) / w.Rate), now < w.limit()
}

// draw gives s the next operation.
func (w *worker) draw(s *slot, due time.Duration) {
	switch {
	case w.Workload == Cold:
		s.index = w.number
	case w.zipf != nil:
		s.index = int(w.zipf.Uint64())
	default:
		s.index = w.random.IntN(len(w.targets.list))
	}
	s.target, s.due, s.step = &w.targets.list[s.index], due, 0
	w.number += w.Connections
}

// complete counts the operation of s.
func (w *worker) complete(s *slot, now time.Duration, err error) {
	if err != nil && w.first == nil {
		err = fmt.Errorf("%q: %w", w.pathOf(s.index), err)
	}
	w.record(now-s.due, err)
}

// pipeline keeps the slots busy. An error means that the connection is lost.
func (w *worker) pipeline() error {
	c := w.conn
	wake := w.limit()
	_ = c.socket.SetDeadline(w.began.Add(wake)) // a closed socket fails below
	for now := w.now(); ; {
		due, more := w.nextDue(now)
		for ; more && due <= now && len(w.free) > 0; due, more = w.nextDue(now) {
			s := w.free[len(w.free)-1]
			w.free = w.free[:len(w.free)-1]
			w.draw(s, due)
			c.send(w.targets, w.script, s)
		}
		if !more && len(w.free) == len(w.slots) {
			return nil
		}
		if err := c.flush(); err != nil {
			return err
		}
		if !more || len(w.free) == 0 {
			due = w.limit()
		}
		if due != wake {
			wake = due
			_ = c.socket.SetReadDeadline(w.began.Add(wake))
		}
		err := c.fill()
		now = w.now()
		if err == nil {
			err = w.receive(now)
		} else if wake < w.limit() && errors.Is(err, os.ErrDeadlineExceeded) {
			continue
		}
		if err != nil {
			return err
		}
	}
}

// receive deals with the replies that have been read.
func (w *worker) receive(now time.Duration) error {
	for {
		record, err := w.conn.record()
		if record == nil {
			return err
		}
		xid := binary.BigEndian.Uint32(record)
		id := int(xid % maxDepth)
		if id >= len(w.slots) || !w.slots[id].busy || w.slots[id].xid != xid {
			return errStrayReply
		}
		s := &w.slots[id]
		if done, err := w.conn.check(w.script, s, record); done {
			w.complete(s, now, err)
			w.free = append(w.free, s)
		} else {
			w.conn.send(w.targets, w.script, s)
		}
	}
}

// send writes the next call of s, to go with the next flush.
func (c *conn) send(ts *targets, p script, s *slot) {
	s.busy, s.xid = true, c.begin(s.id, 1+int(s.target.lookups)+p.operations(s))
	c.out.Fixed(ts.walk(s.target))
	p.write(&c.out, s)
	c.end()
}

// check reads the reply to the call of s, and reports whether its operation is over.
func (c *conn) check(p script, s *slot, record []byte) (done bool, err error) {
	r := c.read(record, s.id)
	done = p.read(r, s)
	s.busy = false
	s.step++
	if done {
		return true, r.finish()
	}
	return r.Err() != nil, r.Err()
}

// perform runs an operation of one call on an idle connection.
func (c *conn) perform(ts *targets, p script, s *slot) error {
	c.send(ts, p, s)
	record, err := c.exchange(s.xid)
	if err == nil {
		_, err = c.check(p, s, record)
	}
	return err
}
