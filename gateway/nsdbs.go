package gateway

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/resolver"
)

var errBadCertificate = errors.New("the trust anchor is not an X.509 certificate in DER form")

func (g *Gateway) routeNSDBs() {
	control.Handle(g.control, control.AddNSDB, g.addNSDB)
	control.Handle(g.control, control.ListNSDBs, g.listNSDBs)
	control.Handle(g.control, control.CheckNSDBs, g.checkNSDBs)
	control.Handle(g.control, control.RemoveNSDB, g.removeNSDB)
}

func (g *Gateway) addNSDB(ctx context.Context, r control.AddNSDBRequest) (warnings control.Warnings, err error) {
	if old := g.ns.Settings().NSDBs[r.Name]; len(old.CA) > 0 && len(r.CA) == 0 {
		warnings.Warnings = []string{fmt.Sprintf("%s had a trust anchor, and is now asked without TLS; give --ca to keep TLS", r.Name)}
	}
	return warnings, g.update(ctx, func(tx *namespace.Tx) error { return planNSDB(tx, r.Name, r.NSDBParams) })
}

func planNSDB(tx *namespace.Tx, name fedfs.NSDBName, params fedfs.NSDBParams) error {
	if _, err := x509.ParseCertificates(params.CA); err != nil {
		return fmt.Errorf("%w: %w", errBadCertificate, err)
	}
	return tx.SetNSDB(name, params)
}

func (g *Gateway) listNSDBs(context.Context, control.None) ([]control.NSDB, error) {
	list, states := []control.NSDB{}, g.resolver.NSDBs()
	for name, params := range g.ns.Settings().NSDBs {
		nsdb := control.NSDB{Name: name, NSDBParams: params, References: g.ns.References(name), State: control.NSDBUnknown}
		if i := slices.IndexFunc(states, func(s resolver.NSDBState) bool { return s.Name == name }); i >= 0 {
			setNSDBState(&nsdb, states[i])
		}
		list = append(list, nsdb)
	}
	slices.SortFunc(list, func(a, b control.NSDB) int { return strings.Compare(a.Name.String(), b.Name.String()) })
	return list, nil
}

func setNSDBState(nsdb *control.NSDB, s resolver.NSDBState) {
	switch {
	case s.Up:
		nsdb.State = control.NSDBUp
	case s.Error != "":
		nsdb.State = control.NSDBDown
	}
	nsdb.Error, nsdb.Since, nsdb.LastAnswer, nsdb.CertificateExpiry = s.Error, s.Since, s.LastAnswer, s.CertificateExpiry
}

func (g *Gateway) checkNSDBs(ctx context.Context, r control.None) ([]control.NSDB, error) {
	list, err := g.listNSDBs(ctx, r)
	var checks sync.WaitGroup
	for i := range list {
		checks.Go(func() {
			state, err := g.resolver.Check(ctx, list[i].Name)
			if setNSDBState(&list[i], state); err != nil {
				list[i].Error = err.Error()
			}
		})
	}
	checks.Wait()
	return list, err
}

func (g *Gateway) removeNSDB(ctx context.Context, r control.NSDBRequest) (control.None, error) {
	err := g.update(ctx, func(tx *namespace.Tx) error { return tx.RemoveNSDB(r.Name) })
	if err == nil {
		g.resolver.Forget(r.Name)
	}
	return control.None{}, err
}
