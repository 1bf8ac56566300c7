package resolver_test

import (
	"errors"
	"slices"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/fedgate/fedgate/internal/lab/slapd"
	"github.com/fedgate/fedgate/resolver"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// patience is the time-out of tests that expect none.
const patience = time.Minute

// registry holds connection parameters, as a gateway does.
type registry struct {
	mu     sync.Mutex
	params map[resolver.NSDBName]resolver.NSDBParams
}

func newRegistry(servers ...*slapd.Server) *registry {
	r := &registry{params: map[resolver.NSDBName]resolver.NSDBParams{}}
	for _, s := range servers {
		r.set(s.Name, s.Params())
	}
	return r
}

func (r *registry) set(name resolver.NSDBName, params resolver.NSDBParams) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.params[name] = params
}

func (r *registry) get(name resolver.NSDBName) (resolver.NSDBParams, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	params, ok := r.params[name]
	return params, ok
}

// rig is a Resolver with its parameters and its log.
type rig struct {
	*resolver.Resolver
	*registry
	logs *observer.ObservedLogs
}

func newRig(t testing.TB, servers ...*slapd.Server) rig {
	return newRigWith(t, resolver.Config{Timeout: patience}, servers...)
}

func newRigWith(t testing.TB, cfg resolver.Config, servers ...*slapd.Server) rig {
	core, logs := observer.New(zap.InfoLevel)
	r := rig{registry: newRegistry(servers...), logs: logs}
	cfg.Params, cfg.Logger = r.get, zap.New(core)
	r.Resolver = resolver.New(cfg)
	t.Cleanup(r.Close)
	return r
}

// wantLocations asks the NSDB, and compares the locations in any order.
func (r rig) wantLocations(t *testing.T, fsn resolver.FSN, want ...string) {
	t.Helper()
	fileset, err := r.Refresh(t.Context(), fsn)
	if err != nil {
		t.Fatal(err)
	}
	var got []string
	for _, fsl := range fileset.FSLs {
		got = append(got, fsl.Location.String())
	}
	slices.Sort(got)
	slices.Sort(want)
	if !slices.Equal(got, want) {
		t.Fatalf("locations are %q, want %q", got, want)
	}
}

// wantFailure asks the NSDB, and checks the status.
func (r rig) wantFailure(t *testing.T, fsn resolver.FSN, want resolver.Status) resolver.Error {
	t.Helper()
	_, err := r.Refresh(t.Context(), fsn)
	return wantStatus(t, err, want)
}

func wantStatus(t *testing.T, err error, want resolver.Status) resolver.Error {
	t.Helper()
	e, ok := errors.AsType[*resolver.Error](err)
	if !ok || e.Status != want || !errors.Is(err, want) {
		t.Fatalf("error is %v, want status %d (%v)", err, uint32(want), want)
	}
	return *e
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func location(t testing.TB, text string) resolver.Location {
	t.Helper()
	l, err := resolver.ParseLocation(text)
	must(t, err)
	return l
}
