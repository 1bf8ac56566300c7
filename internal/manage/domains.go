package manage

import (
	"context"
	"errors"
	"slices"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/client/domainroot"
	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
)

// DomainRequest names a domain and, except for its removal, all servers of its root.
type DomainRequest struct {
	Name     domainroot.Name `json:"name"`
	Replicas []fedfs.Server  `json:"replicas,omitempty"`
}

// Domain is a domain root.
type Domain struct {
	Name     domainroot.Name `json:"name"`
	Path     pathname.Path   `json:"path"`
	Replicas []fedfs.Server  `json:"replicas"`
	// Error says why the replication FSN does not resolve.
	Error *failure.Error `json:"error,omitempty"`
}

// AddDomain makes a domain root.
func (m *Manager) AddDomain(ctx context.Context, r DomainRequest) (Result, error) {
	return m.changeDomain(ctx, r, func(tx *namespace.Tx) error {
		if err := tx.AddDomain(r.Name.String()); err != nil {
			return err
		}
		return planReplicas(tx, r)
	})
}

// SetDomain replaces the servers of a domain root.
func (m *Manager) SetDomain(ctx context.Context, r DomainRequest) (Result, error) {
	return m.changeDomain(ctx, r, func(tx *namespace.Tx) error { return planReplicas(tx, r) })
}

// RemoveDomain removes an empty domain root.
func (m *Manager) RemoveDomain(ctx context.Context, r DomainRequest) (Result, error) {
	return m.changeDomain(ctx, r, func(tx *namespace.Tx) error { return tx.RemoveDomain(r.Name.String()) })
}

func (m *Manager) changeDomain(ctx context.Context, r DomainRequest, plan func(*namespace.Tx) error) (Result, error) {
	if r.Name == (domainroot.Name{}) {
		return Result{}, errors.New("the request names no domain")
	}
	return m.update(ctx, plan)
}

// planReplicas gives a domain root a built-in replication FSN that lists its
// servers as equals, or with no servers, none.
func planReplicas(tx *namespace.Tx, r DomainRequest) error {
	var fsn fedfs.FSN
	if old, err := tx.Stat(r.Name.Path()); err == nil && old.FSN.NSDB.IsBuiltin() {
		if fileset := tx.Builtin(old.FSN.UUID); fileset != nil && slices.EqualFunc(fileset.FSLs, r.Replicas, func(fsl fedfs.FSL, server fedfs.Server) bool {
			return fsl.Location == fedfs.Location{Server: server, Path: r.Name.Path()}
		}) {
			return nil
		}
	}
	if len(r.Replicas) > 0 {
		var locations []fedfs.Location
		for _, server := range r.Replicas {
			locations = append(locations, fedfs.Location{Server: server, Path: r.Name.Path()})
		}
		fsls, err := fedfs.AppendWritable(nil, locations, true)
		if err != nil {
			return err
		}
		for i := range fsls {
			fsls[i].Writable, fsls[i].RDMA = false, false // as a gateway is
		}
		fsn = fedfs.FSN{UUID: uuid.New(), NSDB: fedfs.Builtin()}
		if err := tx.PutBuiltin(fsn.UUID, &fedfs.Fileset{TTL: fedfs.DefaultTTL, FSLs: fsls}); err != nil {
			return err
		}
	}
	_, err := tx.SetReplication(r.Name.Path(), fsn)
	return err
}

// Domains lists the domain roots.
func (m *Manager) Domains(ctx context.Context) ([]Domain, error) {
	domains := []Domain{}
	roots := m.ns.Root().Child(pathname.DomainRoots)
	if roots == nil {
		return domains, nil
	}
	for _, n := range roots.Children() {
		name, err := domainroot.ParseName(n.Name())
		if err != nil {
			return nil, err
		}
		domain := Domain{Name: name, Path: n.Path(), Replicas: []fedfs.Server{}}
		if fileset, err := m.referrals.Fileset(ctx, n); err != nil {
			domain.Error = failure.Of(err)
		} else if fileset != nil {
			for _, fsl := range fileset.FSLs {
				domain.Replicas = append(domain.Replicas, fsl.Location.Server)
			}
		}
		domains = append(domains, domain)
	}
	return domains, nil
}
