//go:build linux

package site

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
)

// The directories on which MountBothWays has the gateway's /proj.
const (
	ByReferral = "/proj"
	ByAutofs   = "/auto"
)

// BothWays returns a junction of /proj as each way of mounting has it.
func BothWays(name string) []string { return []string{ByReferral + "/" + name, ByAutofs + "/" + name} }

// MountBothWays makes the guest a client of a gateway's /proj, with shared mounts as under systemd.
func MountBothWays(t *testing.T, gateway string) *Automount {
	t.Helper()
	automount := StartAutomount(t)
	t.Cleanup(func() { guest.Unmount(t, ByReferral) })
	Here.Run(t, fmt.Sprintf(`mkdir -p %[2]s; mount -t nfs4 %[1]s:/proj %[2]s; fedgate client add %[3]s %[1]s:/proj
		mount --make-shared %[2]s; mount --make-shared %[3]s`, gateway, ByReferral, ByAutofs))
	return automount
}

// Follow runs the guest's follower until the test ends.
func Follow(t *testing.T) *lab.Process {
	t.Helper()
	p := lab.Start(t, lab.Command("/usr/bin/fedgate", "client", "follow"))
	p.Await(t, "watching the mounts")
	return p
}

// Silence has a machine drop every packet that it gets, until the test ends or restore is called.
func (m Machine) Silence(t *testing.T) (restore func()) {
	t.Helper()
	m.Run(t, "tc qdisc add dev eth0 ingress; tc filter add dev eth0 ingress protocol ip u32 match u32 0 0 action drop")
	restore = sync.OnceFunc(func() { m.Run(t, "tc qdisc del dev eth0 ingress") })
	t.Cleanup(restore)
	return restore
}

// Reader is a job that keeps reading a directory's file "hello" by path. It does not wait for
// one read before it begins the next.
type Reader struct {
	dir string
	// Stop waits for the reads under way, and fails the test if any has failed.
	Stop func()

	mu sync.Mutex
	// reads has when each began and ended, and what it got.
	reads []read
}

type read struct {
	began, ended time.Time
	text         string
}

// Read starts a Reader, which stops with the test.
func Read(t *testing.T, dir string) *Reader {
	const interval, maxWaiting = 250 * time.Millisecond, 400
	r, stop, waiting := &Reader{dir: dir}, make(chan struct{}), make(chan struct{}, maxWaiting)
	var reads sync.WaitGroup
	reads.Go(func() {
		for {
			select {
			case <-stop:
				return
			case waiting <- struct{}{}:
			}
			reads.Go(func() {
				if err := r.read(); err != nil {
					t.Errorf("the job that reads: %v", err)
				}
				<-waiting
			})
			time.Sleep(interval)
		}
	})
	r.Stop = sync.OnceFunc(func() { close(stop); reads.Wait() })
	t.Cleanup(r.Stop)
	return r
}

func (r *Reader) read() error {
	began := time.Now()
	// No cache knows this name, so a silent server cannot seem to work.
	if _, err := os.Stat(fmt.Sprint(r.dir, "/", began.UnixNano())); !errors.Is(err, os.ErrNotExist) {
		return fmt.Errorf("a name that is not in %s: %w", r.dir, err)
	}
	text, err := os.ReadFile(r.dir + "/hello")
	r.mu.Lock()
	defer r.mu.Unlock()
	r.reads = append(r.reads, read{began, time.Now(), strings.TrimSpace(string(text))})
	return err
}

// Reached returns how long after a time the first read that began since came back from a server.
func (r *Reader) Reached(server string, since time.Time) (time.Duration, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, read := range r.reads {
		if read.began.After(since) && read.text == "Hello from "+server {
			return read.ended.Sub(since), nil
		}
	}
	return 0, fmt.Errorf("%s is not read from %s", r.dir, server)
}

// Await waits for Reached.
func (r *Reader) Await(t *testing.T, server string, since time.Time) (took time.Duration) {
	t.Helper()
	lab.Eventually(t, func() (err error) {
		took, err = r.Reached(server, since)
		return err
	})
	return took
}
