package follow

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
	"github.com/fedgate/fedgate/internal/pathname"
)

// world is a machine with one junction, which a job enters again at once, and its gateway.
type world struct {
	ledger ledger
	link   *link
	logs   *observer.ObservedLogs
	began  time.Time

	// mounted is the junction's mount, and lands what the next one will show. others are further lines.
	mounted, lands, others string
	busy, dead             bool
	holders                string
	// moves has the second of each.
	moves []int

	down     bool
	epoch    pathinfo.Epoch
	verdicts map[string]pathinfo.Verdict
	report   []pathinfo.Mount
	reports  int
}

func inWorld(t *testing.T, name string, test func(*testing.T, *world)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			core, logs := observer.New(zap.InfoLevel)
			w := &world{logs: logs, began: time.Now(), mounted: "fs1:/x", lands: "fs2:/x", dead: true, verdicts: map[string]pathinfo.Verdict{}}
			w.ledger = ledger{machine: w, log: zap.New(core)}
			w.link = &link{mover: mover{
				machine: w, log: w.ledger.log, changed: func() {}, keep: func([]alias) {},
				aliases: map[claim]fedfs.Location{}, paces: map[place]*pace{},
			}}
			test(t, w)
		})
	})
}

func (w *world) tables(func(table)) error { panic("the test reads them") }

func (w *world) isAlive(string) bool { return !w.dead }

func (w *world) findHolders(mounts map[int]string, done func()) {
	for id := range mounts {
		mounts[id] = w.holders
	}
	done()
}

func (w *world) unmount(_ mount, ifIdle bool, done func(error)) {
	if ifIdle && w.busy {
		done(errInUse)
		return
	}
	w.mounted, w.moves = w.lands, append(w.moves, int(time.Since(w.began).Seconds()))
	done(nil)
}

func (w *world) Call(ctx context.Context, proc uint32, args []byte) ([]byte, error) {
	if w.down {
		return nil, errors.New("down")
	} else if proc == pathinfo.ProcPoll {
		return pathinfo.ServePoll(w)(ctx, netip.Addr{}, args)
	}
	return pathinfo.ServeReport(w)(ctx, netip.Addr{}, args)
}

func (w *world) Poll(netip.Addr, pathinfo.Follower) (pathinfo.Epoch, bool) { return w.epoch, true }

func (w *world) Report(_ context.Context, _ netip.Addr, p pathinfo.Page) (_ pathinfo.Epoch, verdicts []pathinfo.Verdict) {
	if p.First {
		w.report, w.reports = nil, w.reports+1
	}
	for _, m := range p.Mounts {
		w.report, verdicts = append(w.report, m), append(verdicts, w.verdicts[m.Location.String()])
	}
	return w.epoch, verdicts
}

// advise replaces the verdicts with one, for the mounts of some locations.
func (w *world) advise(advice pathinfo.Advice, to string, from ...string) {
	location, _ := fedfs.ParseLocation(to)
	w.epoch++
	clear(w.verdicts)
	for _, text := range from {
		w.verdicts[text] = pathinfo.Verdict{Advice: advice, To: location}
	}
}

func (w *world) pass(d time.Duration) {
	for range d / pathinfo.PollInterval {
		at := time.Now()
		w.ledger.update(surveyOf(fmt.Sprintf("2 1 /proj gw:/; %d 2 /proj/a %s%s", 100+len(w.moves), w.mounted, w.others)))
		if w.link.ask(context.Background(), w, w.link.describe(w.ledger.mounts)) == nil {
			w.link.act(snapshot{at, w.ledger.mounts}, w.link.advice)
		}
		time.Sleep(pathinfo.PollInterval)
	}
}

func (w *world) wantMoves(t *testing.T, seconds ...int) {
	t.Helper()
	if !slices.Equal(w.moves, seconds) {
		t.Errorf("moved at %v s, want %v", w.moves, seconds)
	}
}

func (w *world) wantLogged(t *testing.T, text string, times int) {
	t.Helper()
	if got := w.logs.FilterMessageSnippet(text).Len(); got != times {
		t.Errorf("%q is logged %d times, want %d", text, got, times)
	}
}

func (w *world) wantReport(t *testing.T, want string) {
	t.Helper()
	var got []string
	for _, m := range w.report {
		got = append(got, strings.TrimSpace(fmt.Sprint(m.Location, map[bool]string{true: " ro"}[m.ReadOnly], map[bool]string{true: " detached"}[m.Detached], " ", m.Holders)))
	}
	if got := strings.Join(got, ", "); got != want {
		t.Errorf("reported %q, want %q", got, want)
	}
}

func TestMoves(t *testing.T) {
	for advice, want := range map[pathinfo.Advice][]int{
		pathinfo.Stay: nil, pathinfo.Pinned: nil, 99: nil, pathinfo.MoveIfIdle: nil, pathinfo.MoveBack: {10}, pathinfo.Leave: {0}, pathinfo.Replaced: {0},
	} {
		inWorld(t, fmt.Sprint("a busy mount with advice ", advice), func(t *testing.T, w *world) {
			w.busy = true
			w.advise(advice, "fs2:/x", "fs1:/x")
			w.pass(time.Hour)
			w.wantMoves(t, want...)
		})
	}
	inWorld(t, "once it is idle", func(t *testing.T, w *world) {
		w.busy = true
		w.advise(pathinfo.MoveIfIdle, "fs2:/x", "fs1:/x")
		w.pass(95 * time.Second)
		w.busy = false
		w.pass(time.Minute)
		w.wantMoves(t, 100)
	})
	inWorld(t, "not on old advice", func(t *testing.T, w *world) {
		w.advise(pathinfo.MoveBack, "fs2:/x", "fs1:/x")
		w.pass(4 * time.Second)
		w.down = true
		w.pass(time.Hour)
		w.wantMoves(t)
	})
	inWorld(t, "not with something in it", func(t *testing.T, w *world) {
		w.others = "; 4 100 /proj/a/b tmpfs"
		w.advise(pathinfo.Replaced, "fs2:/x", "fs1:/x")
		w.pass(time.Minute)
		w.wantMoves(t)
		w.wantLogged(t, "something else is mounted in it", 1)
	})
	inWorld(t, "there and back at once", func(t *testing.T, w *world) {
		for _, to := range []string{"fs2:/x", "fs1:/x", "fs2:/x"} {
			w.advise(pathinfo.Replaced, to, w.mounted)
			w.lands = to
			w.pass(pathinfo.PollInterval)
		}
		w.wantMoves(t, 0, 2, 4)
	})
}

func TestNoFlapping(t *testing.T) {
	for advice, want := range map[pathinfo.Advice][]int{pathinfo.MoveIfIdle: {10, 70}, pathinfo.MoveBack: {10, 70}, pathinfo.Leave: {0, 60}} {
		inWorld(t, fmt.Sprint("a location out of reach, with advice ", advice), func(t *testing.T, w *world) {
			w.lands = w.mounted
			w.advise(advice, "fs2:/x", "fs1:/x")
			w.pass(3 * time.Hour)
			w.wantMoves(t, want...)
			w.wantLogged(t, "detaching has not brought it there", 1)
		})
	}
	inWorld(t, "a server that comes and goes", func(t *testing.T, w *world) {
		for range 50 {
			w.advise(pathinfo.Leave, "fs2:/x", "fs1:/x")
			w.lands = "fs2:/x"
			w.pass(30 * time.Second)
			w.advise(pathinfo.MoveBack, "fs1:/x", "fs2:/x")
			w.lands = "fs1:/x"
			w.pass(30 * time.Second)
		}
		w.wantMoves(t, 0, 40, 60, 110, 120)
		w.pass(time.Minute)
		w.wantMoves(t, 0, 40, 60, 110, 120, 3010)
	})
	inWorld(t, "a symbolic link", func(t *testing.T, w *world) {
		w.lands = w.mounted
		w.advise(pathinfo.Replaced, "fs1:/link", "fs1:/x")
		w.pass(3 * time.Hour)
		w.wantMoves(t, 0)
		w.wantReport(t, "fs1:/link")

		// As itself it would be sent to any other writable location.
		w.advise(pathinfo.Replaced, "fs2:/x", "fs1:/x")
		w.pass(time.Minute)
		w.advise(pathinfo.Replaced, "fs1:/x", "fs1:/link")
		w.pass(time.Minute)
		w.wantMoves(t, 0)
		w.wantReport(t, "fs1:/x")
	})
	inWorld(t, "another server, in a namespace that keeps changing", func(t *testing.T, w *world) {
		for range 100 {
			w.advise(pathinfo.Replaced, "fs4:/x", "fs1:/x", "fs2:/x")
			w.pass(pathinfo.PollInterval)
		}
		w.wantMoves(t, 0, 60)
		w.wantReport(t, "fs2:/x, fs4:/x")
	})
}

func TestReports(t *testing.T) {
	inWorld(t, "while nothing changes", func(t *testing.T, w *world) {
		if w.pass(10 * pathinfo.ReportInterval); w.reports != 10 {
			t.Errorf("%d reports", w.reports)
		}
	})
	inWorld(t, "read-only if every copy is", func(t *testing.T, w *world) {
		w.mounted += " ro"
		w.pass(pathinfo.PollInterval)
		w.wantReport(t, "fs1:/x ro")
		w.others = "; 4 1 /again gw:/; 5 4 /again/a fs1:/x"
		w.pass(pathinfo.PollInterval)
		w.wantReport(t, "fs1:/x")
	})
	inWorld(t, "a detached mount", func(t *testing.T, w *world) {
		w.dead, w.holders = false, "job[7]"
		w.advise(pathinfo.Replaced, "fs2:/x", "fs1:/x")
		w.pass(time.Minute)
		w.wantReport(t, "fs2:/x, fs1:/x detached job[7]")
		w.wantLogged(t, "processes still use", 1)
		w.holders = ""
		w.pass(time.Minute)
		w.wantReport(t, "fs2:/x, fs1:/x detached") // its superblock may have data to write
		w.others = "; 4 1 /mnt fs1:/y"
		w.pass(time.Minute)
		w.wantReport(t, "fs2:/x")
	})
	inWorld(t, "a bind outlasts its junction's mount", func(t *testing.T, w *world) {
		w.others = "; 4 1 /data fs1:/x/sub"
		w.advise(pathinfo.Replaced, "fs2:/x", "fs1:/x")
		w.pass(time.Minute)
		w.wantMoves(t, 0)
		w.wantReport(t, "fs2:/x, fs1:/x a mount on /data of [0]")
	})
	inWorld(t, "the limit", func(t *testing.T, w *world) {
		location, _ := fedfs.ParseLocation("fs1:/x")
		report := slices.Repeat([]pathinfo.Mount{{Path: pathname.MustParse("/a"), Location: location}}, pathinfo.MaxMounts+1)
		for over := range 2 {
			if err := w.link.ask(t.Context(), w, report[:pathinfo.MaxMounts+over]); err != nil || len(w.report) != pathinfo.MaxMounts {
				t.Errorf("%d reported: %v", len(w.report), err)
			}
			w.wantLogged(t, "beyond the limit", over)
		}
	})
}
