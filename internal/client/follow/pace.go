package follow

import (
	"time"

	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
)

const (
	// settleTime is how long a better location must stay so before a mount goes back to it. It
	// doubles with each return, up to maxSettleTime, until there has been none for memoryTime.
	settleTime    = 10 * time.Second
	maxSettleTime = 10 * time.Minute
	memoryTime    = time.Hour
	// idleTime is how long nothing must have touched a mount for it to be idle.
	idleTime = 10 * time.Second
	// A move that changes nothing is made maxTries times in all, retryTime apart.
	maxTries  = 2
	retryTime = time.Minute
)

// pace is what keeps one mount point from flapping. It outlasts the mounts there.
type pace struct {
	verdict pathinfo.Verdict
	seen    time.Time
	// tries counts the moves on that verdict, and next is the earliest time for another.
	tries int
	next  time.Time
	// settle is the wait for a return, as of the last one.
	settle   time.Duration
	returned time.Time
	// left is when a mount was last detached here, on the advice of leftEpoch. fresh says
	// that none has been judged since.
	left      time.Time
	leftEpoch pathinfo.Epoch
	fresh     bool
}

func isReturn(a pathinfo.Advice) bool { return a == pathinfo.MoveIfIdle || a == pathinfo.MoveBack }

func isMove(v pathinfo.Verdict) bool {
	return !v.To.Server.IsZero() && (isReturn(v.Advice) || v.Advice == pathinfo.Leave || v.Advice == pathinfo.Replaced)
}

// due takes a verdict, and reports whether to act on it now.
func (p *pace) due(v pathinfo.Verdict, now time.Time) bool {
	if p.settle == 0 || now.Sub(p.returned) > memoryTime {
		p.settle = settleTime
	}
	if p.seen, p.fresh = now, false; v != p.verdict {
		if p.verdict, p.tries, p.next = v, 0, now; isReturn(v.Advice) {
			p.next = now.Add(p.settle)
		}
	}
	switch {
	case !isMove(v), p.tries >= maxTries, now.Before(p.next):
		return false
	case v.Advice == pathinfo.MoveIfIdle: // which is no try for as long as the mount is in use
		p.next = now.Add(idleTime)
	default:
		p.tries, p.next = p.tries+1, now.Add(retryTime)
	}
	return true
}

// moved notes that the mount is gone.
func (p *pace) moved(v pathinfo.Verdict, epoch pathinfo.Epoch, now time.Time) {
	if v.Advice == pathinfo.MoveIfIdle && v == p.verdict {
		p.tries, p.next = p.tries+1, now.Add(retryTime)
	}
	if isReturn(v.Advice) {
		p.settle, p.returned = min(2*p.settle, maxSettleTime), now
	}
	p.left, p.leftEpoch, p.fresh = now, epoch, v == p.verdict
}

// arrived reports whether a mount that the gateway does not recognise is the one that a move
// was to bring. If the namespace has changed meanwhile it may be older, so that takes a retry.
func (p *pace) arrived(v pathinfo.Verdict, epoch pathinfo.Epoch) bool {
	return p.fresh && v.Advice == pathinfo.Replaced && v.To == p.verdict.To && (epoch == p.leftEpoch || p.tries >= maxTries)
}
