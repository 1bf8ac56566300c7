package resolver_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/pki"
	"github.com/fedgate/fedgate/internal/lab/slapd"
	"github.com/fedgate/fedgate/resolver"
)

// shortTimeout is for tests that wait for one. On a busy machine a healthy server may
// miss it too, so they retry what should succeed.
const shortTimeout = time.Second

func (r rig) eventuallyResolves(t *testing.T, fsn resolver.FSN) {
	t.Helper()
	lab.Eventually(t, func() error {
		_, err := r.Refresh(t.Context(), fsn)
		return err
	})
}

func (r rig) state(t *testing.T, name resolver.NSDBName) resolver.NSDBState {
	t.Helper()
	for _, s := range r.NSDBs() {
		if s.Name == name {
			return s
		}
	}
	t.Fatalf("%v is not among %v", name, r.NSDBs())
	return resolver.NSDBState{}
}

func (r rig) awaitUp(t *testing.T, name resolver.NSDBName) {
	t.Helper()
	lab.Eventually(t, func() error {
		if s := r.state(t, name); !s.Up {
			return fmt.Errorf("state is %+v", s)
		}
		return nil
	})
}

func TestSilentNSDB(t *testing.T) {
	t.Parallel()
	for _, secure := range []bool{false, true} {
		t.Run(fmt.Sprint("TLS=", secure), func(t *testing.T) {
			t.Parallel()
			s, healthy := slapd.Start(t, slapd.Config{TLS: secure}), slapd.Start(t, slapd.Config{})
			fsn, other := s.AddFileset(t, 3600, "nfs://127.0.0.2//a"), healthy.AddFileset(t, 0, "nfs://127.0.0.2//b")
			r := newRigWith(t, resolver.Config{Timeout: shortTimeout}, s, healthy)
			r.eventuallyResolves(t, fsn)
			before := r.state(t, s.Name).Failures

			s.Pause(t)
			miss := func() {
				if _, err := r.Resolve(t.Context(), resolver.FSN{UUID: uuid.New(), NSDB: s.Name}); !errors.Is(err, resolver.ErrDown) {
					t.Error(err)
				}
			}
			var crowd sync.WaitGroup
			for range 500 {
				crowd.Go(miss)
			}
			r.eventuallyResolves(t, other)
			crowd.Wait()
			for range 100 {
				miss()
			}
			// One time-out for each connection and each probe, not for each of the 600.
			if state := r.state(t, s.Name); state.Up || state.Error == "" || state.Failures-before > 60 {
				t.Errorf("state is %+v", state)
			}
			r.wantFailure(t, fsn, resolver.ErrDown)
			if e := r.Inspect(fsn); !e.Valid() || e.Error == "" || len(e.Fileset.FSLs) != 1 {
				t.Errorf("entry is %+v", e)
			}

			s.Resume(t)
			r.awaitUp(t, s.Name) // with no request to prompt it
			r.eventuallyResolves(t, fsn)
		})
	}
}

func TestStoppedNSDB(t *testing.T) {
	t.Parallel()
	s := slapd.Start(t, slapd.Config{TLS: true})
	r, fsn := newRig(t, s), s.AddFileset(t, 300, "nfs://127.0.0.2//a")
	s.Stop(t)
	for range 5 {
		r.wantFailure(t, fsn, resolver.ErrConn)
	}
	_, err := r.Check(t.Context(), s.Name)
	wantStatus(t, err, resolver.ErrConn)
	s.Restart(t)
	r.awaitUp(t, s.Name)
	r.wantLocations(t, fsn, "127.0.0.2:/a")

	state, err := r.Check(t.Context(), s.Name)
	left := time.Until(state.CertificateExpiry)
	if err != nil || len(state.NCEs) != 1 || left > pki.Life || left < pki.Life-time.Hour {
		t.Errorf("state is %+v, %v", state, err)
	}
	if down := r.logs.FilterMessage("cannot ask an NSDB").Len(); down != 1 {
		t.Errorf("the outage was logged %d times", down)
	}
}

func TestExpiredAnswersOnlyOnRequest(t *testing.T) {
	t.Parallel()
	s := slapd.Start(t, slapd.Config{})
	fsn := s.AddFileset(t, 1, "nfs://127.0.0.2//a")
	strict, lenient := newRig(t, s), newRigWith(t, resolver.Config{Timeout: patience, MaxStale: time.Hour}, s)
	strict.wantLocations(t, fsn, "127.0.0.2:/a")
	lenient.wantLocations(t, fsn, "127.0.0.2:/a")
	s.Stop(t)
	time.Sleep(time.Second)
	_, err := strict.Resolve(t.Context(), fsn)
	wantStatus(t, err, resolver.ErrConn)
	_, err = lenient.Resolve(t.Context(), fsn)
	must(t, err)
}

func TestCancelAndCloseDoNotWaitForTheNSDB(t *testing.T) {
	t.Parallel()
	s := slapd.Start(t, slapd.Config{})
	r, fsn := newRigWith(t, resolver.Config{Timeout: time.Hour}, s), s.AddFileset(t, 300, "nfs://127.0.0.2//a")
	s.Pause(t)
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if _, err := r.Resolve(ctx, fsn); !errors.Is(err, context.DeadlineExceeded) || !r.Inspect(fsn).Loading {
		t.Errorf("%v, with entry %+v", err, r.Inspect(fsn))
	}
	r.Close()
	r.wantFailure(t, fsn, resolver.ErrFault)
}
