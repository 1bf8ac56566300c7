package follow

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
	"github.com/fedgate/fedgate/internal/pathname"
)

// claim is what the gateway judges: all mounts of one junction from one location.
type claim struct {
	Path     pathname.Path
	Location fedfs.Location
}

// alias says that a mount of Means shows in the mount table as the claim's location. The cause
// is a symbolic link or a referral on the file server, or another name or address of it.
type alias struct {
	claim
	Means fedfs.Location
}

// snapshot is one gateway's mounts, as they were no earlier than at.
type snapshot struct {
	at     time.Time
	mounts []mount
}

// advice is a gateway's answer to a report.
type advice struct {
	epoch    pathinfo.Epoch
	verdicts map[claim]pathinfo.Verdict
}

// mover acts on one gateway's advice.
type mover struct {
	machine machine
	log     *zap.Logger
	// changed is called when there is news for the gateway, and keep when the aliases have changed.
	changed func()
	keep    func([]alias)

	aliases map[claim]fedfs.Location
	// stuck has the mounts that should move and do not, and whether that was logged.
	stuck map[stuck]bool

	mu    sync.Mutex // an unmount may end at any time
	paces map[place]*pace
}

type stuck struct {
	at      place
	verdict pathinfo.Verdict
}

func (v *mover) claimOf(m mount) claim {
	if means, ok := v.aliases[claim{m.Path, m.Location}]; ok {
		return claim{m.Path, means}
	}
	return claim{m.Path, m.Location}
}

// describe returns the report: one entry for a claim's mounts, and one for its detached ones.
func (v *mover) describe(mounts []mount) (report []pathinfo.Mount) {
	index := map[pathinfo.Mount]int{}
	add := func(m pathinfo.Mount) {
		key := pathinfo.Mount{Path: m.Path, Location: m.Location, Detached: m.Detached}
		i, ok := index[key]
		if !ok {
			index[key], report = len(report), append(report, m)
			return
		}
		// An unmount reaches the other copies, so all must be read-only.
		if report[i].ReadOnly = report[i].ReadOnly && m.ReadOnly; report[i].Holders == "" {
			report[i].Holders = m.Holders
		}
	}
	for _, m := range mounts {
		if !m.Detached && m.obstacle != "" && !m.led {
			m.Holders = fmt.Sprintf("a mount on %s of %s", m.At.Dir, m.owner)
		}
		means := v.claimOf(m).Location
		if means.Server != m.Location.Server { // either may be the one that is switched off
			add(m.Mount)
		}
		m.Location = means
		add(m.Mount)
	}
	return report
}

// act moves what is due. The advice must be younger than the snapshot.
func (v *mover) act(s snapshot, a advice) {
	for _, m := range v.choose(s, a) {
		verdict := a.verdicts[v.claimOf(m)]
		v.machine.unmount(m, verdict.Advice == pathinfo.MoveIfIdle, func(err error) { v.ended(m, verdict, a.epoch, err) })
	}
}

func (v *mover) choose(s snapshot, a advice) (due []mount) {
	v.mu.Lock()
	defer v.mu.Unlock()
	now, wasStuck := time.Now(), v.stuck
	v.stuck = map[stuck]bool{}
	maps.DeleteFunc(v.paces, func(_ place, p *pace) bool { return now.Sub(p.seen) > memoryTime })
	mounts := slices.DeleteFunc(slices.Clone(s.mounts), func(m mount) bool {
		p := v.paces[m.At]
		return m.Detached || m.led || p != nil && !p.left.Before(s.at) // or gone since
	})
	learned := v.learn(mounts, a)
	for _, m := range mounts {
		verdict, judged := a.verdicts[v.claimOf(m)]
		if !judged || learned[claim{m.Path, m.Location}] {
			continue
		}
		why := m.obstacle
		if m.movable() {
			if v.paces[m.At] == nil {
				v.paces[m.At] = new(pace)
			}
			if p := v.paces[m.At]; p.due(verdict, now) {
				due = append(due, m)
			} else if p.tries >= maxTries {
				why = "detaching has not brought it there"
			}
		}
		if verdict.Advice == pathinfo.Pinned {
			why = "its location is down or drained, but the junction does not say that the other is the same storage"
		} else if why == "" || !isMove(verdict) {
			continue
		}
		// Not at first sight, since a copy goes with its original.
		logged, again := wasStuck[stuck{m.At, verdict}]
		if v.stuck[stuck{m.At, verdict}] = again; again && !logged {
			v.log.Warn("a mount stays: "+why, m.fields(zap.Stringer("better", verdict.To), zap.Stringer("seen by", m.owner))...)
		}
	}
	return due
}

// learn updates the aliases, and returns the claims to which the advice therefore does not apply.
func (v *mover) learn(mounts []mount, a advice) map[claim]bool {
	learned := map[claim]bool{}
	for _, m := range mounts {
		shown, verdict := claim{m.Path, m.Location}, a.verdicts[v.claimOf(m)]
		switch p := v.paces[m.At]; {
		case !m.Referral, learned[shown], verdict.Advice != pathinfo.Replaced:
		case verdict.To == m.Location:
			delete(v.aliases, shown)
			learned[shown] = true
		case m.movable() && p != nil && p.arrived(verdict, a.epoch):
			for other := range v.aliases {
				if len(v.aliases) < pathinfo.MaxMounts {
					break
				}
				delete(v.aliases, other)
			}
			v.aliases[shown], learned[shown] = verdict.To, true
			v.log.Info("the mount table spells a location otherwise", m.fields(zap.Stringer("means", verdict.To))...)
		}
	}
	if len(learned) > 0 {
		var all []alias
		for shown, means := range v.aliases {
			all = append(all, alias{shown, means})
		}
		v.keep(all)
	}
	return learned
}

var reasons = map[pathinfo.Advice]string{
	pathinfo.MoveIfIdle: "it is idle, and there is a better location",
	pathinfo.MoveBack:   "a writable location is back",
	pathinfo.Leave:      "its location is down or drained",
	pathinfo.Replaced:   "the junction no longer has its location",
}

func (v *mover) ended(m mount, verdict pathinfo.Verdict, epoch pathinfo.Epoch, err error) {
	switch {
	case errors.Is(err, errInUse):
		return
	case err != nil:
		v.log.Warn("could not detach a mount", m.fields(zap.Stringer("seen by", m.owner), zap.Error(err))...)
		return
	}
	v.mu.Lock()
	if p := v.paces[m.At]; p != nil {
		p.moved(verdict, epoch, time.Now())
	}
	v.mu.Unlock()
	v.log.Info("detached a mount: "+reasons[verdict.Advice], m.fields(zap.Stringer("next", verdict.To))...)
	v.changed()
}
