package health

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fedgate/fedgate/internal/fedfs"
)

func TestTLSHasItsOwnVerdict(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var (
			s          = servers(1)[0]
			broken     atomic.Bool
			handshakes atomic.Int32
		)
		p := newNetwork(s).start(t, Config{Interval: interval, Handshake: func(context.Context, fedfs.Server) error {
			if handshakes.Add(1); broken.Load() {
				return errSilent
			}
			return nil
		}})
		want := func(after time.Duration, fails bool) {
			t.Helper()
			before, was := p.Generation(), p.FailsTLS(s)
			pass(after)
			if wantState(t, p, Up, s); p.FailsTLS(s) != fails || (p.Generation() != before) != (was != fails) {
				t.Fatalf("got %+v in generation %d after %d", p.Status(s), p.Generation(), before)
			}
		}
		broken.Store(true)
		want(time.Minute, false) // nobody uses TLS
		p.ExpectTLS()
		want(interval, true)
		broken.Store(false)
		want(12*interval, false)
		handshakes.Store(0)
		if want(100*interval, false); handshakes.Load() > 14 {
			t.Errorf("%d handshakes in 100 intervals", handshakes.Load())
		}
		broken.Store(true)
		want(11*interval, true)
	})
}
