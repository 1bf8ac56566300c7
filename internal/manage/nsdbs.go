package manage

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage/edit"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/resolver"
)

// NSDBRequest names an NSDB.
type NSDBRequest struct {
	Name fedfs.NSDBName `json:"name"`
}

// AddNSDBRequest sets an NSDB's parameters, in place of any that it has.
type AddNSDBRequest struct {
	Name fedfs.NSDBURL `json:"name"`
	fedfs.NSDBParams
}

// NSDB is an NSDB that has parameters on record.
type NSDB struct {
	Name fedfs.NSDBName `json:"name"`
	fedfs.NSDBParams
	// References counts the junctions and replicated filesets that name it.
	References int `json:"references"`

	State NSDBState `json:"state"`
	// Error says why the NSDB is down or, after CheckNSDBs, why it is of no use.
	Error string `json:"error,omitempty"`
	// Remedy goes with Error, after CheckNSDBs.
	Remedy string `json:"remedy,omitempty"`
	// Since is when State last changed.
	Since      time.Time `json:"since,omitzero"`
	LastAnswer time.Time `json:"last_answer,omitzero"`
	// CertificateExpiry is when the NSDB's certificate, or one that vouches for it, expires.
	CertificateExpiry time.Time `json:"certificate_expiry,omitzero"`
}

// NSDBState is whether an NSDB answered the gateway's latest request.
type NSDBState string

// The states of an NSDB.
const (
	NSDBUnknown NSDBState = "unknown" // it has not been asked with its present parameters
	NSDBUp      NSDBState = "up"
	NSDBDown    NSDBState = "down"
	// NSDBUnusable answers, but CheckNSDBs could read no filesets there.
	NSDBUnusable NSDBState = "unusable"
)

// AddNSDB sets an NSDB's parameters.
func (m *Manager) AddNSDB(ctx context.Context, r AddNSDBRequest) (result Result, err error) {
	name := r.Name.NSDBName
	if r.LDAPS = r.LDAPS || r.Name.LDAPS; m.ns.Settings().NSDBs[name].TLS() && !r.TLS() {
		result.warn("%s had a trust anchor, and is now asked without TLS; give --ca to keep TLS", name)
	}
	return m.update(ctx, func(tx *namespace.Tx) error { return edit.NSDB(tx, name, r.NSDBParams) }, result.Warnings...)
}

// NSDBs lists the NSDBs on record, by name.
func (m *Manager) NSDBs(context.Context) ([]NSDB, error) {
	list, states := []NSDB{}, m.referrals.Resolver.NSDBs()
	settings := m.ns.Settings()
	for _, name := range settings.NSDBNames() {
		nsdb := NSDB{Name: name, NSDBParams: settings.NSDBs[name], References: m.ns.References(name), State: NSDBUnknown}
		if i := slices.IndexFunc(states, func(s resolver.NSDBState) bool { return s.Name == name }); i >= 0 {
			setNSDBState(&nsdb, states[i])
		}
		list = append(list, nsdb)
	}
	return list, nil
}

// NSDBParams returns how to reach one NSDB, which a delegate needs in order to change locations there.
// They are zero for one that is not on record.
func (m *Manager) NSDBParams(_ context.Context, r NSDBRequest) (fedfs.NSDBParams, error) {
	return m.ns.Settings().NSDBs[r.Name], nil
}

func setNSDBState(nsdb *NSDB, s resolver.NSDBState) {
	switch {
	case s.Up:
		nsdb.State = NSDBUp
	case s.Error != "":
		nsdb.State = NSDBDown
	}
	nsdb.Error, nsdb.Since, nsdb.LastAnswer, nsdb.CertificateExpiry = s.Error, s.Since, s.LastAnswer, s.CertificateExpiry
}

// CheckNSDBs is NSDBs after asking each of them.
func (m *Manager) CheckNSDBs(ctx context.Context) ([]NSDB, error) {
	list, err := m.NSDBs(ctx)
	var checks sync.WaitGroup
	for i := range list {
		checks.Go(func() {
			state, err := m.CheckNSDB(ctx, list[i].Name)
			if setNSDBState(&list[i], state); err != nil {
				list[i].Error, list[i].Remedy = err.Error(), failure.NSDBRemedy(err, m.ns.Settings().NSDBs)
				if state.Up {
					list[i].State = NSDBUnusable
				}
			}
		})
	}
	checks.Wait()
	return list, err
}

// nsdbSamples is how many of its junctions' filesets the check of an NSDB tries.
const nsdbSamples = 8

// CheckNSDB asks an NSDB now whether the gateway can read filesets there.
func (m *Manager) CheckNSDB(ctx context.Context, name fedfs.NSDBName) (resolver.NSDBState, error) {
	var samples []uuid.UUID
	left := min(m.ns.References(name), nsdbSamples)
	for n := range m.ns.Root().AndBelow() {
		if left == 0 {
			break
		} else if fsn, _, _ := n.Target(); fsn.NSDB == name {
			samples, left = append(samples, fsn.UUID), left-1
		}
	}
	return m.referrals.Resolver.CheckWith(ctx, name, samples)
}

// replicationWait is how long a change at a provider gets to reach a consumer.
const replicationWait = 5 * time.Second

// awaitFileset reads a fileset until it has the digest, lest the old one be cached for another TTL.
func (m *Manager) awaitFileset(ctx context.Context, fsn fedfs.FSN, digest string) bool {
	ctx, cancel := context.WithTimeout(ctx, replicationWait)
	defer cancel()
	for pause := 20 * time.Millisecond; ctx.Err() == nil; pause = min(2*pause, 500*time.Millisecond) {
		if fileset, err := m.referrals.Resolver.Refresh(ctx, fsn); (err == nil || resolver.IsDenial(err)) && fileset.Digest() == digest {
			return true
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
	return false
}

// RemoveNSDB forgets an NSDB that nothing names.
func (m *Manager) RemoveNSDB(ctx context.Context, r NSDBRequest) (Result, error) {
	return m.update(ctx, func(tx *namespace.Tx) error { return tx.RemoveNSDB(r.Name) })
}
