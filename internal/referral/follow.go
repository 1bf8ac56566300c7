package referral

import (
	"context"
	"encoding/json"
	"hash/maphash"
	"net/netip"
	"os"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/namespace/store/backup"
	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
	"github.com/fedgate/fedgate/internal/referral/census"
)

// judgeTimeout is how long a page of a report waits for NSDBs. What is not known by then stays.
const judgeTimeout = time.Second

// epoch moves whenever a verdict may have.
func (e *Engine) epoch() pathinfo.Epoch {
	return pathinfo.Epoch(maphash.Comparable(e.seed, [...]uint64{uint64(e.Namespace.Summary().Head), e.Generation()}))
}

// Reconsider has the followers report again, after a change that was made in LDAP.
func (e *Engine) Reconsider() { e.reorders.Add(1) }

// Poll implements pathinfo.Guide.
func (e *Engine) Poll(client netip.Addr, f pathinfo.Follower) (pathinfo.Epoch, bool) {
	return e.epoch(), e.Census.Heard(client.WithZone(""), f, time.Now())
}

// Report implements pathinfo.Guide.
func (e *Engine) Report(ctx context.Context, client netip.Addr, p pathinfo.Page) (pathinfo.Epoch, []pathinfo.Verdict) {
	ctx, cancel := context.WithTimeout(ctx, judgeTimeout)
	defer cancel()
	e.Census.Reported(client.WithZone(""), p, time.Now())
	epoch, verdicts := e.epoch(), make([]pathinfo.Verdict, len(p.Mounts))
	for i, m := range p.Mounts {
		verdicts[i] = e.judge(ctx, client, m)
	}
	return epoch, verdicts
}

// startCensus takes up what the last run saved. The file goes, so that after a crash the
// census is known to be young.
func (e *Engine) startCensus() {
	e.Census = census.New(census.DefaultLimits, time.Now(), e.Namespace.Summary().Unused)
	var saved census.View
	if data, err := os.ReadFile(e.CensusFile); err == nil && os.Remove(e.CensusFile) == nil && json.Unmarshal(data, &saved) == nil {
		e.Census.Resume(saved)
	}
}

func (e *Engine) saveCensus() {
	if e.CensusFile == "" {
		return
	}
	if err := backup.WriteFile(e.CensusFile, func(f *os.File) error {
		return json.NewEncoder(f).Encode(e.Census.View(time.Now(), census.Memory))
	}); err != nil {
		e.Logger.Warn("the list of clients will not outlast a restart", zap.Error(err))
	}
}
