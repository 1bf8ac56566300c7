//go:build linux

package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/bench/internal/figures"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
)

const mountsOfAFollower = 20

// crowd makes the calls of many `fedgate client follow`, at their pace. All have junction 0 mounted.
type crowd struct {
	address  string
	errors   atomic.Int64
	reported atomic.Int64 // followers that have made their first report
	told     atomic.Int64 // followers that have learned of the move
}

func (s *section) measureFollowers() {
	const namespaceSize = 1000
	n := s.Size(10_000)
	for range min(s.Rounds, maxStarts) {
		g, _ := s.startFedgate(s.today(), namespaceSize)
		c := &crowd{address: g.Addr()}
		ctx, stop := context.WithCancel(s.Context())
		var followers sync.WaitGroup
		for i := range n {
			mounts := make([]pathinfo.Mount, mountsOfAFollower)
			for k := range mounts {
				j := junction(min(k, 1) * (1 + (i*mountsOfAFollower+k)%(namespaceSize-1)))
				mounts[k] = pathinfo.Mount{Path: pathname.MustParse(j.Path), Location: s.locations(j)[0], Referral: true}
			}
			followers.Go(func() {
				if err := c.follow(ctx, i, mounts); ctx.Err() == nil {
					c.errors.Add(1)
					fmt.Println("a follower failed:", err)
				}
			})
		}
		c.await(&c.reported, n)

		// A whole interval, so that each follower's periodic report is in it.
		began, before := time.Now(), s.stat(g.PID()).CPUTime()
		time.Sleep(pathinfo.ReportInterval)
		s.add(figures.Quiet, figures.Fedgate, figures.Cores, (s.stat(g.PID()).CPUTime()-before)/time.Since(began).Seconds())

		old := s.locations(junction(0))[0]
		began = time.Now()
		g.Run(s, "location", "replace", "--no-check", old.String(), fedfs.Location{Server: old.Server, Path: pathname.MustParse("/moved")}.String())
		missing := c.await(&c.told, n)
		s.add(figures.Moved, figures.Fedgate, figures.Seconds, time.Since(began).Seconds())
		for _, name := range []string{figures.Quiet, figures.Moved} {
			s.add(name, figures.Fedgate, figures.Errors, float64(c.errors.Load()+missing))
		}
		stop()
		followers.Wait()
		g.Stop(s)
	}
}

// await returns how many are missing if count has not reached n within a minute.
func (c *crowd) await(count *atomic.Int64, n int) int64 {
	for end := time.Now().Add(time.Minute); count.Load()+c.errors.Load() < int64(n) && time.Now().Before(end); {
		time.Sleep(10 * time.Millisecond)
	}
	return int64(n) - count.Load()
}

func (c *crowd) follow(ctx context.Context, i int, mounts []pathinfo.Mount) error {
	time.Sleep(rand.N(pathinfo.ReportInterval)) // machines do not start together
	from := net.Dialer{LocalAddr: &net.TCPAddr{IP: clientAddress(i).AsSlice()}}
	socket, err := from.DialContext(ctx, "tcp", c.address)
	if err != nil {
		return err
	}
	rpc := oncrpc.NewClient(socket, oncrpc.ClientConfig{Program: pathinfo.Program, Version: pathinfo.Version})
	defer rpc.Close()
	var (
		self       = pathinfo.Follower{ID: uuid.New(), Serial: 1}
		judged     pathinfo.Epoch
		reportedAt time.Time
		told       bool
	)
	for {
		epoch, known, err := pathinfo.Poll(ctx, rpc, self)
		if err != nil {
			return err
		}
		if !known || epoch != judged || time.Since(reportedAt) >= pathinfo.ReportInterval {
			var verdicts []pathinfo.Verdict
			if judged, verdicts, err = pathinfo.Report(ctx, rpc, self, fmt.Sprint("client", i), mounts); err != nil {
				return err
			} else if reportedAt.IsZero() {
				c.reported.Add(1)
			}
			if reportedAt = time.Now(); verdicts[0].Advice == pathinfo.Replaced && !told {
				told = true
				c.told.Add(1)
			}
		}
		select {
		case <-time.After(pathinfo.PollInterval):
		case <-ctx.Done():
			return nil
		}
	}
}
