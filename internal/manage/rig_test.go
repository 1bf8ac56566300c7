package manage

import (
	"context"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
	"go.uber.org/zap"
	"pgregory.net/rapid"

	"github.com/fedgate/fedgate/internal/namespace/statedir"
	"github.com/fedgate/fedgate/internal/referral"
	"github.com/fedgate/fedgate/internal/referral/health"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// rig is a manager with a state directory of its own. It asks no DNS server and sends no probes.
type rig struct{ *Manager }

func startRig(t *testing.T) rig {
	state, err := statedir.Lock(t.TempDir(), zap.NewNop())
	must(t, err)
	t.Cleanup(func() { must(t, state.Close()) })
	must(t, state.Open(t.Context(), statedir.Config{HistoryAge: time.Hour, HistoryBytes: 1 << 30}))
	engine := referral.Start(referral.Config{
		Namespace: state.Namespace, Health: health.Config{Logger: zap.NewNop()}, Logger: zap.NewNop(),
		LookUp: func(_ context.Context, host string) ([]netip.Addr, error) {
			return nil, &net.DNSError{Err: "there is no DNS", IsNotFound: strings.Contains(host, ".invalid")}
		},
	})
	t.Cleanup(engine.Close)
	m := New(state, engine, zap.NewNop())
	t.Cleanup(m.Close)
	return rig{m}
}

func must(t rapid.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
