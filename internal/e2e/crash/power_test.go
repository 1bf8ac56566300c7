//go:build linux

package crash

import (
	"maps"
	"os"
	"path/filepath"
	"testing"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/manage"
)

func TestPowerLoss(t *testing.T) {
	const cuts, changesBeforeCut = 2, 15 // one cut loses all that was not flushed, and one some of it
	guest.PowerCuts(t, cuts, func(t *testing.T, disk string, last bool) {
		// This file is on the host, and has a byte for each change that must never be lost.
		tally, err := os.OpenFile(guest.SharedDir(t)+"/tally", os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o644)
		lab.Must(t, err)
		defer tally.Close()
		info, err := tally.Stat()
		lab.Must(t, err)
		w := &crashWriter{name: "w", model: map[string]crashObject{}}
		for range info.Size() {
			step := w.next()
			w.acknowledged = append(w.acknowledged, step.audited)
			w.advance(step)
		}

		g := guest.StartGateway(t, lab.GatewayConfig{State: disk + "/state", Args: quiet})
		listing := crashListing(t, g)
		w.settle(listing)
		if !maps.EqualFunc(listing, w.model, func(text string, o crashObject) bool { return text == o.text }) {
			t.Fatalf("after %d acknowledged changes there is\n%v\nwant\n%v", info.Size(), listing, w.model)
		}
		log := history(t, g)
		if len(log) != w.done {
			t.Fatalf("the history has %d changes, and the namespace %d", len(log), w.done)
		}
		for i, e := range log {
			if e.Number != uint64(w.done-i) || len(e.Changes) == 0 {
				t.Fatalf("in the place of change %d, the history has %+v", w.done-i, e)
			}
		}
		begun, _ := crashAudit(t, filepath.Join(g.State, "audit.log"))
		for _, change := range append(w.acknowledged, w.unanswered...) {
			if !begun[change] {
				t.Fatalf("the audit log lacks %s", change)
			}
		}
		if last {
			t.Logf("%d changes have survived", w.done)
			return
		}

		lab.Must(t, tally.Truncate(int64(w.done)))
		client := control.NewClient(g.State)
		defer client.Close()
		for i := range crashMaxSteps {
			if i == changesBeforeCut {
				guest.AllowPowerCut(t)
			}
			step := w.next()
			lab.Must(t, step.call(t.Context(), client))
			_, err := tally.WriteString(".")
			lab.Must(t, err)
			w.advance(step)
		}
	})
}

// history returns the changes, the latest first.
func history(t *testing.T, g *lab.Gateway) (log []manage.LogEntry) {
	t.Helper()
	client := control.NewClient(g.State)
	defer client.Close()
	lab.Must(t, control.Log.Call(t.Context(), client, manage.LogRequest{}, func(e manage.LogEntry) error {
		log = append(log, e)
		return nil
	}))
	return log
}
