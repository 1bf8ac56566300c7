//go:build linux

package crash

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/namespace/store/boltstore"
	"github.com/fedgate/fedgate/internal/pathname"
)

var addresses atomic.Int32

// ownAddress returns one on which no other test takes the port between restarts.
func ownAddress() []string { return []string{fmt.Sprintf("127.0.9.%d:0", 1+addresses.Add(1)%250)} }

// startShippedGateway runs the program without the race detector, which would slow
// its start and distort its memory.
func startShippedGateway(t *testing.T, state string, args ...string) *lab.Gateway {
	t.Helper()
	lab.Need(t)
	return lab.StartGateway(t, lab.GatewayConfig{
		Program: lab.Binary(t), Listen: ownAddress(), State: state, Args: slices.Concat(args, quiet),
	})
}

// crashMaxSteps bounds what one writer does between two kills.
const crashMaxSteps = 1000

// crashObject is something that a crashStep makes.
type crashObject struct {
	text string
	born int // the number of that step
}

// crashStep is a change, and what it does to a model of the namespace.
type crashStep struct {
	audited string // its route and request
	call    func(context.Context, *control.Client) error
	effect  map[string]crashObject // with no text, removed
}

func newCrashStep[Request, Response any](route control.Route[Request, Response], r Request, effect map[string]crashObject) crashStep {
	request, _ := json.Marshal(r)
	return crashStep{route.Name + " " + string(request), func(ctx context.Context, c *control.Client) error {
		_, err := route.Call(ctx, c, r)
		return err
	}, effect}
}

// crashWriter makes changes one after another, under a directory of its own.
type crashWriter struct {
	name         string
	done         int
	model        map[string]crashObject
	acknowledged []string
	unanswered   []string // made, though the gateway died before it said so
}

func (w *crashWriter) next() crashStep {
	type effect = map[string]crashObject
	const kinds = 7
	n := w.done
	top := fmt.Sprintf("/%s-%d", w.name, n/kinds)
	junction, dir := pathname.MustParse(top+"/a/j"), crashObject{"directory", n}
	var at []fedfs.Location
	for i := range 3 {
		location, _ := fedfs.ParseLocation(fmt.Sprintf("127.0.0.%d:%s", i+2, top))
		at = append(at, location)
	}
	switch n % kinds {
	case 0:
		return newCrashStep(control.AddJunction, manage.AddJunctionRequest{Path: junction, Locations: at[:2]},
			effect{top: dir, top + "/a": dir, top + "/a/j": {fmt.Sprint(at[:2]), n}})
	case 1:
		return newCrashStep(control.AddLocation, manage.LocationRequest{Path: junction, LocationEdit: fedfs.LocationEdit{Location: at[2]}},
			effect{top + "/a/j": {fmt.Sprint(at), n - 1}})
	case 2:
		return newCrashStep(control.Mkdir, manage.PathRequest{Path: pathname.MustParse(top + "/d/e")}, effect{top + "/d": dir, top + "/d/e": dir})
	case 3:
		return newCrashStep(control.RemoveJunction, manage.PathRequest{Path: junction}, effect{top + "/a/j": {}})
	case 4:
		return newCrashStep(control.AddJunction, manage.AddJunctionRequest{Path: junction, Locations: at[1:]},
			effect{top + "/a/j": {fmt.Sprint(at[1:]), n}})
	case 5:
		return newCrashStep(control.Rmdir, manage.PathRequest{Path: pathname.MustParse(top + "/d/e")}, effect{top + "/d/e": {}})
	}
	return newCrashStep(control.RemoveLocation, manage.LocationRequest{Path: junction, LocationEdit: fedfs.LocationEdit{Location: at[1]}},
		effect{top + "/a/j": {fmt.Sprint(at[2:]), n - 2}})
}

func (w *crashWriter) advance(step crashStep) {
	maps.Copy(w.model, step.effect)
	maps.DeleteFunc(w.model, func(_ string, o crashObject) bool { return o.text == "" })
	w.done++
}

// run ends when the gateway does.
func (w *crashWriter) run(t *testing.T, state string, acknowledgements chan<- struct{}) {
	client := control.NewClient(state)
	defer client.Close()
	for range crashMaxSteps {
		step := w.next()
		if err := step.call(t.Context(), client); err != nil {
			if e, ok := errors.AsType[*failure.Error](err); ok && e.Code != failure.Unavailable { // as a gateway that is killed is
				t.Errorf("%s: %v", step.audited, err)
			}
			return
		}
		w.acknowledged = append(w.acknowledged, step.audited)
		w.advance(step)
		acknowledgements <- struct{}{}
	}
}

// settle accepts the change that was in flight if all of it is in the listing.
func (w *crashWriter) settle(listing map[string]string) {
	step := w.next()
	for path, o := range step.effect {
		if listing[path] != o.text {
			return
		}
	}
	w.unanswered = append(w.unanswered, step.audited)
	w.advance(step)
}

func crashListing(t *testing.T, g *lab.Gateway) map[string]string {
	t.Helper()
	client := control.NewClient(g.State)
	defer client.Close()
	listing := map[string]string{}
	lab.Must(t, control.List.Call(t.Context(), client, manage.ListRequest{Recursive: true}, func(e manage.Entry) error {
		if listing[e.Path.String()] = string(e.Type); e.Type == manage.JunctionEntry {
			listing[e.Path.String()] = fmt.Sprint(e.Locations)
		}
		return nil
	}))
	return listing
}

// crashIDs follows the ids of objects from one crash to the next.
type crashIDs struct {
	of      map[string]namespace.Stamp // by path and birth
	highest namespace.Stamp
}

// check reads a copy of an idle gateway's store.
func (ids *crashIDs) check(t *testing.T, state, scratch string, model map[string]crashObject) {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(state, "fedgate.db"))
	lab.Must(t, err)
	lab.Must(t, os.WriteFile(scratch, data, 0o600))
	st, err := boltstore.Open(scratch)
	lab.Must(t, err)
	defer st.Close()
	ns, err := namespace.Open(t.Context(), namespace.Config{Store: st})
	lab.Must(t, err)
	before, taken := ids.highest, map[namespace.Stamp]bool{}
	for path, o := range model {
		node, err := ns.Find(pathname.MustParse(path))
		lab.Must(t, err)
		object, id := fmt.Sprint(path, "@", o.born), node.ID()
		if old, known := ids.of[object]; taken[id] || known && id != old || !known && id <= before {
			t.Fatalf("%s has the id %d; it had %d, and those up to %d were used", object, id, old, before)
		}
		ids.of[object], ids.highest, taken[id] = id, max(ids.highest, id), true
	}
	filesets := 0
	lab.Must(t, st.Snapshot(t.Context(), func(records store.Records) error {
		for r, err := range records {
			if err != nil {
				return err
			} else if strings.HasPrefix(string(r.Key), "f/") {
				filesets++
			}
		}
		return nil
	}))
	if junctions := ns.Summary().Junctions; filesets != junctions {
		t.Fatalf("%d filesets for %d junctions", filesets, junctions)
	}
}

// crashAudit returns the changes that an audit log shows as begun, and as made.
func crashAudit(t *testing.T, path string) (begun, made map[string]bool) {
	t.Helper()
	data, err := os.ReadFile(path)
	lab.Must(t, err)
	begun, made = map[string]bool{}, map[string]bool{}
	for _, line := range lab.Lines(string(data)) {
		var e struct{ Event, Action, Request, Result string }
		if err := json.Unmarshal([]byte(line), &e); err != nil {
			t.Logf("a line was cut short: %s", line)
		} else if e.Event == "begin" {
			begun[e.Action+" "+e.Request] = true
		} else if e.Event == "end" && e.Result == "ok" {
			made[e.Action+" "+e.Request] = true
		}
	}
	return begun, made
}

func TestKilledDuringChanges(t *testing.T) {
	t.Parallel()
	const rounds = 100
	g := startShippedGateway(t, "")
	var writers []*crashWriter
	for _, name := range []string{"a", "b", "c"} {
		writers = append(writers, &crashWriter{name: name, model: map[string]crashObject{}})
	}
	ids, scratch := crashIDs{of: map[string]namespace.Stamp{}}, filepath.Join(t.TempDir(), "copy")
	random := rand.New(rand.NewPCG(1, 1))
	for round := range rounds {
		var running sync.WaitGroup
		acknowledgements := make(chan struct{}, len(writers)*crashMaxSteps)
		for _, w := range writers {
			running.Go(func() { w.run(t, g.State, acknowledgements) })
		}
		for range 1 + random.IntN(8) {
			select {
			case <-acknowledgements:
			case <-time.After(lab.Patience):
				t.Fatalf("round %d: the changes have stopped", round)
			}
		}
		time.Sleep(time.Duration(random.Int64N(int64(5 * time.Millisecond))))
		g.Crash(t)
		running.Wait()
		g.Restart(t)

		listing, model := crashListing(t, g), map[string]crashObject{}
		for _, w := range writers {
			w.settle(listing)
			maps.Copy(model, w.model)
		}
		for path, o := range model {
			if listing[path] != o.text {
				t.Fatalf("round %d: %s is %q, want %q", round, path, listing[path], o.text)
			}
			delete(listing, path)
		}
		if len(listing) > 0 {
			t.Fatalf("round %d: half done, or back again: %v", round, listing)
		}
		ids.check(t, g.State, scratch, model)
	}

	begun, made := crashAudit(t, filepath.Join(g.State, "audit.log"))
	var acknowledged, unanswered int
	for _, w := range writers {
		acknowledged, unanswered = acknowledged+len(w.acknowledged), unanswered+len(w.unanswered)
		for i, change := range append(w.acknowledged, w.unanswered...) {
			if !begun[change] || !made[change] && i < len(w.acknowledged) {
				t.Fatalf("the audit log lacks %s", change)
			}
		}
	}
	t.Logf("%d changes acknowledged, %d made but not acknowledged", acknowledged, unanswered)
	if unanswered == 0 {
		t.Error("the kills did not meet changes in flight")
	}
}
