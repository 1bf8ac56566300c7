package manage

import (
	"context"
	"slices"
	"sync"
	"time"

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
	Name fedfs.NSDBName `json:"name"`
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
)

// AddNSDB sets an NSDB's parameters.
func (m *Manager) AddNSDB(ctx context.Context, r AddNSDBRequest) (result Result, err error) {
	if old := m.ns.Settings().NSDBs[r.Name]; len(old.CA) > 0 && len(r.CA) == 0 {
		result.warn("%s had a trust anchor, and is now asked without TLS; give --ca to keep TLS", r.Name)
	}
	return m.update(ctx, func(tx *namespace.Tx) error { return edit.NSDB(tx, r.Name, r.NSDBParams) }, result.Warnings...)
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
			state, err := m.referrals.Resolver.Check(ctx, list[i].Name)
			if setNSDBState(&list[i], state); err != nil {
				list[i].Error = err.Error()
			}
		})
	}
	checks.Wait()
	return list, err
}

// RemoveNSDB forgets an NSDB that nothing names.
func (m *Manager) RemoveNSDB(ctx context.Context, r NSDBRequest) (Result, error) {
	return m.update(ctx, func(tx *namespace.Tx) error { return tx.RemoveNSDB(r.Name) })
}
