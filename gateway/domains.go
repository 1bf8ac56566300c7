package gateway

import (
	"context"
	"errors"
	"slices"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/client/domainroot"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
)

func (g *Gateway) routeDomains() {
	control.Handle(g.control, control.AddDomain, g.changeDomain(func(tx *namespace.Tx, r control.DomainRequest) error {
		if err := tx.AddDomain(r.Name.String()); err != nil {
			return err
		}
		return planReplicas(tx, r)
	}))
	control.Handle(g.control, control.SetDomain, g.changeDomain(planReplicas))
	control.Handle(g.control, control.RemoveDomain, g.changeDomain(func(tx *namespace.Tx, r control.DomainRequest) error {
		return tx.RemoveDomain(r.Name.String())
	}))
	control.Handle(g.control, control.ListDomains, g.listDomains)
}

func (g *Gateway) changeDomain(plan func(*namespace.Tx, control.DomainRequest) error) func(context.Context, control.DomainRequest) (control.None, error) {
	return func(ctx context.Context, r control.DomainRequest) (control.None, error) {
		if r.Name == (domainroot.Name{}) {
			return control.None{}, errors.New("the request names no domain")
		}
		return control.None{}, g.update(ctx, func(tx *namespace.Tx) error { return plan(tx, r) })
	}
}

// planReplicas gives a domain root a built-in replication FSN that lists its
// servers as equals, or with no servers, none.
func planReplicas(tx *namespace.Tx, r control.DomainRequest) error {
	var fsn fedfs.FSN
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

func (g *Gateway) listDomains(ctx context.Context, _ control.None) ([]control.Domain, error) {
	domains := []control.Domain{}
	roots := g.ns.Root().Child(pathname.DomainRoots)
	if roots == nil {
		return domains, nil
	}
	for _, n := range roots.Children() {
		name, err := domainroot.ParseName(n.Name())
		if err != nil {
			return nil, err
		}
		domain := control.Domain{Name: name, Path: n.Path(), Replicas: []fedfs.Server{}}
		if fileset, err := g.filesets().resolve(ctx, n); err != nil {
			domain.Error = explainError(err)
		} else if fileset != nil {
			for _, fsl := range fileset.FSLs {
				domain.Replicas = append(domain.Replicas, fsl.Location.Server)
			}
		}
		domains = append(domains, domain)
	}
	return domains, nil
}

// asServed returns the fileset that clients are told of for n. That is the one
// given, except that every replica of a domain root has the root's own path,
// whatever its FSL says (RFC 6641 4.2).
func asServed(n *namespace.Node, fileset *fedfs.Fileset) *fedfs.Fileset {
	if fileset == nil || n.IsJunction() || n.Parent() == nil { // any other fileset root is a domain's
		return fileset
	}
	served, path := *fileset, n.Path()
	served.FSLs = slices.Clone(fileset.FSLs)
	for i := range served.FSLs {
		served.FSLs[i].Location.Path = path
	}
	return &served
}
