//go:build linux

package manual

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/lab/site"
)

// writer is a job that keeps writing files by path, and retries on errors.
type writer struct {
	dir              string
	written, refused atomic.Int64
}

// file returns the name and the content of the job's nth file.
func (w *writer) file(n int64) (name, content string) {
	return path.Base(path.Dir(w.dir)) + strconv.FormatInt(n, 10), fmt.Sprintln(w.dir, n)
}

func (w *writer) run(ctx context.Context, t *testing.T) {
	for ; ctx.Err() == nil; time.Sleep(100 * time.Millisecond) {
		name, content := w.file(w.written.Load())
		switch err := os.WriteFile(w.dir+"/"+name, []byte(content), 0o644); {
		case err == nil:
			w.written.Add(1)
		case errors.Is(err, syscall.EROFS):
			w.refused.Add(1)
		default:
			t.Errorf("the job that writes: %v", err)
		}
	}
}

func awaitMore(t *testing.T, what string, count *atomic.Int64) {
	t.Helper()
	want := count.Load() + 3
	lab.Eventually(t, func() error {
		if count.Load() < want {
			return fmt.Errorf("no more %s", what)
		}
		return nil
	})
}

func TestMovingData(t *testing.T) {
	guest.RunOnEachKernel(t, 10*time.Minute, func(t *testing.T) {
		const fs1, fs2, fs3 = "fs1.example.com", "fs2.example.com", "fs3.example.com"
		p, s := readPage(t, "docs/tasks/moving-data.md"), site.New(t)
		old, next := s.FileServer(t, fs1, "rw", "/export/apollo"), s.FileServer(t, fs2, "rw", "/export/tools")
		s.FileServer(t, fs3, "ro", "/export/tools", "/export/apollo")
		g := s.Gateway(t, "gw.example.com")
		rig.AddJunction(t, g, "/proj/apollo", fs1+":/export/apollo")
		site.MountBothWays(t, "gw.example.com")
		follower := site.Follow(t)

		t.Run("retire a server", func(t *testing.T) {
			ctx, stop := context.WithCancel(t.Context())
			var jobs sync.WaitGroup
			defer jobs.Wait()
			defer stop()
			var writers []*writer
			for _, dir := range site.BothWays("apollo") {
				w := &writer{dir: dir}
				writers = append(writers, w)
				jobs.Go(func() { w.run(ctx, t) })
			}
			keepWriting := func() {
				for _, w := range writers {
					awaitMore(t, "files in "+w.dir, &w.written)
				}
			}
			export := func(server site.Machine) string { return fmt.Sprintf("/proc/%d/root/srv/export", server.PID) }
			copyData := func() { lab.Run(t, "cp", "-r", export(old)+"/apollo", export(next)) }
			steps := p.section(t, "Retire a file server").blocks(t, "sh")

			keepWriting()
			lab.WantLines(t, typeAt(t, g, "/", steps[0]), "/proj/apollo")
			copyData()
			keepWriting()
			makeExport(t, old, "rw", "ro")
			old.Run(t, steps[1])
			copyData()
			for _, w := range writers {
				awaitMore(t, "refusals in "+w.dir, &w.refused)
			}
			lab.WantMatches(t, g.Run(t, "clients", "--server", fs1), `following .*/proj/apollo`)
			typeAt(t, g, "/", steps[2]+steps[3])
			old.Silence(t)
			keepWriting()
			stop()
			jobs.Wait()
			for _, w := range writers {
				for n := range w.written.Load() {
					name, content := w.file(n)
					lab.Must(t, lab.Holds(export(next)+"/apollo/"+name, content))
				}
				t.Logf("%s: %d files written, and %d writes refused", w.dir, w.written.Load(), w.refused.Load())
			}
		})
		t.Run("a silent replica, and a drain", func(t *testing.T) {
			typeAt(t, g, "/", p.section(t, "Keep reading while a server is down").script(t))
			var readers []*site.Reader
			for _, dir := range site.BothWays("tools") {
				readers = append(readers, site.Read(t, dir))
			}
			readFrom := func(server string) {
				since := time.Now()
				for _, r := range readers {
					r.Await(t, server, since)
				}
			}
			readFrom(fs2)
			restore := next.Silence(t)
			readFrom(fs3)
			restore()
			readFrom(fs2)

			steps := p.section(t, "Take a file server out of service").blocks(t, "sh")
			lab.WantText(t, typeAt(t, g, "/", steps[0]), "following") // /proj/apollo has nowhere to go
			readFrom(fs3)
			typeAt(t, g, "/", steps[1])
			readFrom(fs2)
		})
		t.Run("a client that does not follow", func(t *testing.T) {
			lab.Must(t, follower.Kill())
			busy, err := os.OpenRoot("/proj/apollo")
			lab.Must(t, err)
			defer busy.Close()
			g.Run(t, "location", "replace", fs2+":/export/apollo", fs3+":/export/apollo")
			guest.WantSource(t, "/proj/apollo", fs2+":/export/apollo")
			lab.WantText(t, site.Here.Run(t, p.section(t, "Clients that do not follow").script(t)), fs3+":/export/apollo")
			lab.Must(t, busy.WriteFile("stayed", nil, 0o644))
			next.Run(t, "test -e /srv/export/apollo/stayed")
		})
	}, "ip", "tc", "findmnt", "automount")
}
