package referral

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"os"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store/backup"
)

// saveUsesEvery is how much of the uses a crash can lose.
const saveUsesEvery = 10 * time.Minute

// uses keeps track of when junctions were last asked for. The file has the time since when,
// in 8 bytes, and then what the namespace writes.
type uses struct {
	since time.Time
	// now spares each referral a reading of the clock.
	now  atomic.Uint32
	stop func()
}

func (e *Engine) trackUses() {
	u := &e.uses
	u.since = time.Now().Truncate(time.Second)
	u.now.Store(uint32(u.since.Unix()))
	if data, err := os.ReadFile(e.UsesFile); err == nil && len(data) >= 8 && e.Namespace.ReadUses(data[8:]) == nil {
		u.since = time.Unix(int64(binary.BigEndian.Uint64(data)), 0)
	}
	stopping, stopped := make(chan struct{}), make(chan struct{})
	u.stop = func() {
		close(stopping)
		<-stopped
	}
	go func() {
		defer close(stopped)
		defer e.saveUses()
		for saved := time.Now(); ; {
			select {
			case <-stopping:
				return
			case now := <-time.After(time.Second):
				if u.now.Store(uint32(now.Unix())); now.Sub(saved) > saveUsesEvery {
					saved = now
					e.saveUses()
					e.Census.Tidy(now)
				}
			}
		}
	}()
}

func (e *Engine) saveUses() {
	if e.UsesFile == "" {
		return
	}
	if err := backup.WriteFile(e.UsesFile, func(f *os.File) error {
		w := bufio.NewWriter(f)
		return cmp.Or(binary.Write(w, binary.BigEndian, e.uses.since.Unix()), e.Namespace.WriteUses(w), w.Flush())
	}); err != nil {
		// An old file would make junctions look unused that are not.
		_ = os.Remove(e.UsesFile)
		e.Logger.Warn("the times of last use will not outlast a restart", zap.Error(err))
	}
}

// UsesKnownSince returns when the gateway began to keep track of uses.
func (e *Engine) UsesKnownSince() time.Time { return e.uses.since }

// UnusedSince returns the time since which no client is known to have asked for a junction.
func (e *Engine) UnusedSince(n *namespace.Node) time.Time {
	if last := n.LastUse(); last.After(e.uses.since) {
		return last
	}
	return e.uses.since
}
