package main

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/manage"
)

const (
	countEvery = time.Second
	// quietAtMost is how long a terminal hears nothing of work that has no count.
	quietAtMost = 2 * time.Second
)

// meanwhile keeps telling a terminal what the command is doing, until done is called.
func (a *app) meanwhile(doing string) (done func()) {
	var teller sync.WaitGroup
	stop, began := make(chan struct{}), time.Now()
	if isTerminal(a.stderr) {
		teller.Go(func() {
			for {
				select {
				case <-stop:
					return
				case <-time.After(quietAtMost):
					a.complain("progress", fmt.Sprintf("%s, for %s so far", doing, wholeSeconds(time.Since(began))))
				}
			}
		})
	}
	return sync.OnceFunc(func() {
		close(stop)
		teller.Wait()
	})
}

// tracker tells how far a change of many commits has come, and what to do if it stops.
type tracker struct {
	a       *app
	dryRun  bool
	planned func()
	// guarded says that the command has --if-revision, which its own commits outdate.
	guarded bool

	outline   manage.ApplyEvent
	made      int
	number    uint64
	overruled bool
	reported  time.Time
}

func (a *app) track(dryRun bool) *tracker {
	return &tracker{a: a, dryRun: dryRun, planned: a.meanwhile("working out the changes")}
}

func (t *tracker) note(e manage.ApplyEvent) {
	if t.planned(); e.Outline != nil {
		t.outline = e
		return
	}
	t.made, t.number, t.overruled = t.made+len(e.Changes), cmp.Or(e.Number, t.number), e.Overruled
	if all := t.outline.Outline; !t.dryRun && !t.overruled && all != nil && t.made < all.Changes && time.Since(t.reported) >= countEvery {
		if t.reported.IsZero() && t.outline.Undoes != nil {
			t.a.complain("progress", "taking back "+t.outline.Undoes.String())
		}
		t.a.complain("progress", fmt.Sprintf("%d of %d changes made", t.made, all.Changes))
		t.reported = time.Now()
	}
}

// end adds the way on to the call's error.
func (t *tracker) end(ctx context.Context, err error) error {
	t.planned()
	undoes, next := t.outline.Undoes, "run the command again to finish"
	switch {
	case err == nil, t.dryRun:
		return err
	case t.overruled:
		return fmt.Errorf("%w\nthe command was stopped, and what it had done may be gone; `fedgate log` shows who did that", err)
	case t.made == 0 && ctx.Err() != nil:
		return fmt.Errorf("%w\nthe gateway had reported no change yet; before an undo, see in `fedgate log` whether it made one", err)
	case t.outline.Outline == nil, t.made == 0 && t.a.codeOf(err) != failure.Unavailable: // refused, so there is nothing to finish
		return err
	case undoes != nil:
		next = fmt.Sprintf("run `fedgate undo %d` again to finish", undoes.Number)
	case t.number != 0:
		if t.guarded {
			next = fmt.Sprintf("run the command again with --if-revision %d to finish", t.number)
		}
		next += fmt.Sprintf(", or `fedgate undo %d` to go back", t.number)
	}
	return fmt.Errorf("%w\nstopped after at least %d of %d changes; %s", err, t.made, t.outline.Outline.Changes, next)
}
