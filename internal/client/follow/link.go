package follow

import (
	"context"
	"errors"
	"os"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/client/lookup"
	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
)

const (
	// callTimeout is how long a gateway may be silent before another is tried.
	callTimeout = 5 * time.Second
	// strangerTime is the pause after a server proves to be no gateway. It may be upgraded.
	strangerTime = 5 * time.Minute
)

// link is the talk with one gateway, or with whichever of a group answers.
type link struct {
	mover
	who pathinfo.Follower
	// snapshots holds the latest one. Each makes for one call, or one report.
	snapshots chan snapshot

	// report is what was last told, or was to be. The advice on it is of the time reported.
	report   []pathinfo.Mount
	reported time.Time
	advice   advice
	tooMany  bool
}

// offer replaces a snapshot that was not taken.
func (l *link) offer(s snapshot) {
	select {
	case <-l.snapshots:
	default:
	}
	l.snapshots <- s
}

func (l *link) run(ctx context.Context, r lookup.Request) {
	greet := func(ctx context.Context, c pathinfo.Caller) error {
		_, _, err := pathinfo.Poll(ctx, c, l.who)
		return err
	}
	for complained := false; ; {
		err := r.Attend(ctx, callTimeout, greet, func(c pathinfo.Caller) error {
			l.log.Info("following")
			complained = false
			return l.attend(ctx, c)
		})
		if ctx.Err() != nil {
			return
		}
		if !complained {
			l.log.Warn("cannot ask the gateway, so its mounts stay where they are", zap.Error(err))
		}
		complained = true
		pause := pathinfo.PollInterval
		if r.Addr.IsValid() && errors.Is(err, lookup.ErrNoGateway) {
			pause = strangerTime
		}
		select {
		case <-ctx.Done():
		case <-time.After(pause):
		}
	}
}

// attend acts only on what the gateway has just said or confirmed.
func (l *link) attend(ctx context.Context, c pathinfo.Caller) error {
	for l.reported = (time.Time{}); ; {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case s := <-l.snapshots:
			if err := l.ask(ctx, hurried{c}, l.describe(s.mounts)); err != nil {
				return err
			}
			l.act(s, l.advice)
		}
	}
}

// ask brings l.advice up to date.
func (l *link) ask(ctx context.Context, c pathinfo.Caller, report []pathinfo.Mount) error {
	tooMany := len(report) > pathinfo.MaxMounts
	if tooMany && !l.tooMany {
		l.log.Warn("mounts beyond the limit of a report are neither moved nor listed", zap.Int("mounts", len(report)), zap.Int("limit", pathinfo.MaxMounts))
	}
	if l.tooMany, report = tooMany, report[:min(len(report), pathinfo.MaxMounts)]; !slices.Equal(report, l.report) {
		l.report = report
		l.who.Serial++
	} else if time.Since(l.reported) < pathinfo.ReportInterval {
		if epoch, known, err := pathinfo.Poll(ctx, c, l.who); err != nil || known && epoch == l.advice.epoch {
			return err
		}
	}
	hostname, _ := os.Hostname()
	epoch, verdicts, err := pathinfo.Report(ctx, c, l.who, hostname, report)
	if err != nil {
		return err
	}
	l.advice, l.reported = advice{epoch, map[claim]pathinfo.Verdict{}}, time.Now()
	for i, m := range report {
		if !m.Detached {
			l.advice.verdicts[claim{m.Path, m.Location}] = verdicts[i]
		}
	}
	return nil
}

// hurried limits each call, of which a report may take many.
type hurried struct{ pathinfo.Caller }

func (h hurried) Call(ctx context.Context, proc uint32, args []byte) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	return h.Caller.Call(ctx, proc, args)
}
