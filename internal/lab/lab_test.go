package lab

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// recorder keeps a fatal failure from the real test.
type recorder struct {
	testing.TB
	failure string
}

func (r *recorder) Fatalf(format string, args ...any) {
	r.failure = fmt.Sprintf(format, args...)
	runtime.Goexit()
}

func wantFatal(t *testing.T, want string, f func(t testing.TB)) {
	t.Helper()
	r := &recorder{TB: t}
	var wg sync.WaitGroup
	wg.Go(func() { f(r) })
	wg.Wait()
	if !strings.Contains(r.failure, want) {
		t.Errorf("failure %q, want one with %q", r.failure, want)
	}
}

func TestMissingProgramFails(t *testing.T) {
	Need(t, "sh")
	wantFatal(t, "not installed: no-such-program;", func(t testing.TB) { Need(t, "sh", "no-such-program") })
}

func TestFailingProgram(t *testing.T) {
	Need(t, "sh")
	const script = "echo out; echo err >&2; exit 3"
	if got, want := Try(t, Command("sh", "-c", script)), (Result{"out\n", "err\n", 3}); got != want {
		t.Errorf("got %v, want %v", got, want)
	}
	wantFatal(t, "exit status 3", func(t testing.TB) { Run(t, "sh", "-c", script) })
	wantFatal(t, "without printing", func(t testing.TB) { Start(t, Command("sh", "-c", script)).Await(t, "ready") })
}

func TestChildrenEndWithTheTest(t *testing.T) {
	Need(t, "sh")
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	t.Run("owner", func(t *testing.T) {
		cmd := Command("sh", "-c", "sleep 1000 & echo started; wait")
		cmd.ExtraFiles = []*os.File{w}
		Start(t, cmd).Await(t, "started")
	})
	err = errors.Join(w.Close(), r.SetReadDeadline(time.Now().Add(Patience)))
	if err == nil {
		_, err = io.ReadAll(r)
	}
	if err != nil {
		t.Errorf("a child still holds the pipe: %v", err)
	}
}

func TestLockedExcludes(t *testing.T) {
	dir := t.TempDir()
	var wg sync.WaitGroup
	for range 8 {
		wg.Go(func() {
			err := Locked(filepath.Join(dir, "new", "lock"), func() error {
				held := filepath.Join(dir, "held")
				if err := os.Mkdir(held, 0o700); err != nil {
					return err
				}
				time.Sleep(5 * time.Millisecond)
				return os.Remove(held)
			})
			if err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
}
