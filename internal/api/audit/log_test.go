package audit

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type entry struct {
	Event, ID, Who, From, Request, Item, Result string
	Count                                       int
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T) (l *Log, path string, complaints *observer.ObservedLogs) {
	t.Helper()
	core, complaints := observer.New(zap.InfoLevel)
	path = filepath.Join(t.TempDir(), "audit.log")
	l, err := Open(Config{Path: path, Logger: zap.New(core)})
	must(t, err)
	return l, path, complaints
}

func read(t *testing.T, path string) (entries []entry) {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	for line := range bytes.Lines(data) {
		var e entry
		must(t, json.Unmarshal(line, &e))
		entries = append(entries, e)
	}
	return entries
}

func wantEvents(t *testing.T, path string, want ...string) []entry {
	t.Helper()
	var got []string
	entries := read(t, path)
	for _, e := range entries {
		got = append(got, e.Event)
	}
	if !slices.Equal(got, want) {
		t.Fatalf("got %.300s, want %q", fmt.Sprint(got), want)
	}
	return entries
}

// fill makes every write to path fail as on a full disk, until path is removed.
func fill(t *testing.T, path string) {
	t.Helper()
	must(t, os.Remove(path))
	must(t, os.Symlink("/dev/full", path))
}

func TestChange(t *testing.T) {
	l, path, _ := open(t)
	defer l.Close()
	const forged = "x\"}\n{\"event\":\"end\x1b"
	c, err := l.Begin(Call{Who: forged, Request: strings.Repeat("€", MaxText)})
	must(t, err)
	wantEvents(t, path, "begin")
	must(t, c.Items("one", "two"))
	c.End("ok", "")
	got := wantEvents(t, path, "begin", "item", "item", "end")
	request, id := strings.Repeat("€", MaxText/3)+"...", got[0].ID
	if want := []entry{
		{Event: "begin", ID: id, Who: forged, Request: request},
		{Event: "item", ID: id, Who: forged, Item: "one"},
		{Event: "item", ID: id, Who: forged, Item: "two"},
		{Event: "end", ID: id, Who: forged, Request: request, Result: "ok"},
	}; id == "" || !slices.Equal(got, want) {
		t.Errorf("got %.200v", got)
	}
	if info, err := os.Stat(path); err != nil || info.Mode() != 0o600 {
		t.Errorf("%v, %v", info.Mode(), err)
	}
}

func TestRotationUnderLoadDropsNothing(t *testing.T) {
	l, path, _ := open(t)
	var writers sync.WaitGroup
	for w := range 8 {
		writers.Go(func() {
			for i := range 250 {
				l.Refused(Call{Who: fmt.Sprint(w, i)}, "no", "")
				if w == 0 && i%25 == 0 {
					if err := os.Rename(path, fmt.Sprint(path, i)); err != nil {
						t.Error(err)
					}
				}
			}
		})
	}
	writers.Wait()
	l.Close()
	files, _ := filepath.Glob(path + "*")
	seen := map[string]int{}
	for _, file := range files {
		for _, e := range read(t, file) {
			seen[e.Who]++
		}
	}
	if len(files) != 11 || len(seen) != 2000 {
		t.Errorf("%d files hold %d different lines", len(files), len(seen))
	}
}

func TestFullDisk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, path, complaints := open(t)
		defer l.Close()
		made, err := l.Begin(Call{Who: "made"})
		must(t, err)
		fill(t, path)
		if err := made.Items("one"); !errors.Is(err, ErrUnwritable) {
			t.Errorf("an item: %v", err)
		}
		made.End("ok", "")
		refused, err := l.Begin(Call{Who: "refused"})
		if !errors.Is(err, syscall.ENOSPC) || complaints.Len() == 0 {
			t.Errorf("a new change: %v, with %d complaints", err, complaints.Len())
		}
		refused.End("no room", "")

		must(t, os.Remove(path))
		time.Sleep(retryEvery)
		synctest.Wait()
		if got := wantEvents(t, path, "item", "end", "end"); got[1].Result != "ok" || got[2].Result != "no room" {
			t.Errorf("got %+v", got)
		}
	})
}

func TestBacklogIsBoundedAndOwnsUp(t *testing.T) {
	l, path, _ := open(t)
	fill(t, path)
	const total = maxBacklog/MaxText + 10
	for range total {
		l.Refused(Call{Request: strings.Repeat("x", MaxText)}, "no", "")
	}
	must(t, os.Remove(path))
	l.Close()
	got := read(t, path)
	if last := got[len(got)-1]; last.Event != "lost" || last.Count < 10 || len(got)-1+last.Count != total {
		t.Errorf("%d lines, and then %.20v", len(got)-1, last)
	}
}

func TestCloseHandsOverWhatItCannotWrite(t *testing.T) {
	l, path, complaints := open(t)
	fill(t, path)
	l.Refused(Call{Who: "alice"}, "no", "")
	l.Close()
	if all := complaints.All(); !strings.Contains(fmt.Sprint(all[len(all)-1].ContextMap()["lines"]), `"who":"alice"`) {
		t.Errorf("got %v", all)
	}
}

func TestStrangersAreSummedUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, path, _ := open(t)
		defer l.Close()
		for i := range 100_000 {
			l.Stranger(Call{From: fmt.Sprint(i % 1000), Request: "anything"}, "no", "")
		}
		time.Sleep(strangerPeriod)
		synctest.Wait()
		got := wantEvents(t, path, append(slices.Repeat([]string{"refused"}, 16), slices.Repeat([]string{"more-refused"}, 17)...)...)
		total := 16
		for _, e := range got {
			if total += e.Count; e.Request != "" {
				t.Errorf("a stranger wrote %q", e.Request)
			}
		}
		if total != 100_000 {
			t.Errorf("the counts add up to %d", total)
		}
		must(t, os.Remove(path))
		l.Stranger(Call{From: "999"}, "no", "")
		wantEvents(t, path, "refused")
	})
}

func TestLineCutByCrashSpoilsNoOther(t *testing.T) {
	path := filepath.Join(t.TempDir(), "audit.log")
	const half = `{"event":"beg`
	must(t, os.WriteFile(path, []byte(half), 0o600))
	for range 2 {
		l, err := Open(Config{Path: path, Logger: zap.NewNop()})
		must(t, err)
		l.Refused(Call{}, "", "")
		l.Close()
	}
	data, err := os.ReadFile(path)
	must(t, err)
	must(t, os.WriteFile(path, bytes.TrimPrefix(data, []byte(half+"\n")), 0o600))
	wantEvents(t, path, "refused", "refused")
}
