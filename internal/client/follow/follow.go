// Package follow makes this machine's mounts of junctions follow the namespace: it tells
// their gateways of them, and detaches those that should move, so that the next access mounts anew.
//
// One loop reads the mount tables, which no server can hold up, and hands each gateway's
// link its part. Whatever touches a mount runs on a thread that nothing waits for.
package follow

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/google/uuid"
	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/client/lookup"
	"github.com/fedgate/fedgate/internal/client/mounter"
	"github.com/fedgate/fedgate/internal/client/statefile"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
)

const (
	// stateDir carries what no table shows over a restart. A boot empties it, as it does the tables.
	stateDir   = "/run/fedgate-client/follow"
	ledgerFile = stateDir + "/mounts"
	// lull gathers the unmounts of one round before the tables are read again.
	lull = 200 * time.Millisecond
)

// machine is the kernel. No method waits for a server.
type machine interface {
	// tables gives those of all mount namespaces, the follower's own first.
	tables(func(table)) error
	// isAlive reports whether an NFS superblock exists, and so may have data to write.
	isAlive(dev string) bool
	// findHolders fills in the processes that hold mounts, by ID, and then calls done, if ever.
	findHolders(mounts map[int]string, done func())
	// unmount detaches a mount, or with ifIdle takes it if nothing has touched it since the last
	// such call, or else gives errInUse. It may call done after it has returned.
	unmount(m mount, ifIdle bool, done func(error))
}

var errInUse = errors.New("it is in use")

// process is one by which to name or reach a mount namespace. Its table is relative to its root.
type process struct {
	pid        int
	name, root string
}

func (p process) String() string { return fmt.Sprintf("%s[%d]", p.name, p.pid) }

type follower struct {
	ledger
	links   map[gateway]*running
	running sync.WaitGroup
	again   chan struct{}
}

type running struct {
	*link
	stop context.CancelFunc
	// needed is when it last had a mount.
	needed time.Time
}

// Run follows until ctx ends.
func Run(ctx context.Context, log *zap.Logger) error {
	machine, err := thisMachine()
	if err != nil {
		return err
	}
	f := follower{ledger: ledger{machine: machine, log: log}, links: map[gateway]*running{}, again: make(chan struct{}, 1)}
	f.mounts = load[mount](log, ledgerFile)
	defer f.running.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	tick := time.NewTicker(pathinfo.PollInterval)
	defer tick.Stop()
	log.Info("watching the mounts")
	for {
		if err := f.round(ctx); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case <-tick.C:
		case <-f.again:
			time.Sleep(lull)
		}
	}
}

func (f *follower) round(ctx context.Context) error {
	began, before, s := time.Now(), f.mounts, newSurvey(mounter.Recorded)
	if err := f.machine.tables(s.add); err != nil {
		return fmt.Errorf("reading the mount tables: %w", err)
	}
	// Saved before any link can detach what is new in it.
	if f.update(s); !slices.Equal(before, f.mounts) {
		save(f.log, ledgerFile, f.mounts)
	}
	shares := map[gateway][]mount{}
	for _, m := range before { // a gateway has to hear that its last mount is gone
		shares[m.Gateway] = nil
	}
	for _, m := range f.mounts {
		shares[m.Gateway] = append(shares[m.Gateway], m)
	}
	for g := range shares {
		if f.links[g] == nil {
			f.links[g] = f.start(ctx, g)
		}
		f.links[g].needed = began
	}
	for g, l := range f.links {
		if l.offer(snapshot{began, shares[g]}); began.Sub(l.needed) > memoryTime {
			l.stop()
			delete(f.links, g)
		}
	}
	return nil
}

func (f *follower) start(ctx context.Context, g gateway) *running {
	log, file := f.log.With(zap.String("gateway", g.Source)), stateDir+"/"+statefile.Name(fmt.Sprint(g))
	// Each link is a follower of its own, since two may lead to one gateway.
	machineID, _ := os.ReadFile("/etc/machine-id")
	hostname, _ := os.Hostname()
	l := &link{
		mover: mover{
			machine: f.machine, log: log, changed: f.hurry, keep: func(all []alias) { save(log, file, all) },
			aliases: map[claim]fedfs.Location{}, paces: map[place]*pace{},
		},
		who:       pathinfo.Follower{ID: uuid.NewSHA1(uuid.Nil, fmt.Append(machineID, hostname, g)), Serial: rand.Uint64()},
		snapshots: make(chan snapshot, 1),
	}
	for _, a := range load[alias](log, file) {
		l.aliases[a.claim] = a.Means
	}
	ctx, stop := context.WithCancel(ctx)
	if source, err := lookup.ParseSource(g.Source); err != nil {
		log.Warn("cannot ask the gateway", zap.Error(err))
	} else {
		f.running.Go(func() { l.run(ctx, lookup.Request{Source: source, Addr: g.Addr, Options: g.Security}) })
	}
	return &running{link: l, stop: stop}
}

func (f *follower) hurry() {
	select {
	case f.again <- struct{}{}:
	default:
	}
}

func load[T mount | alias](log *zap.Logger, file string) []T {
	all, err := statefile.Load[[]T](file)
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		log.Warn("what the last run knew is lost", zap.Error(err))
	}
	return all
}

func save[T mount | alias](log *zap.Logger, file string, all []T) {
	if err := statefile.Save(file, all); err != nil {
		log.Warn("what is known now will not outlast a restart", zap.Error(err))
	}
}
