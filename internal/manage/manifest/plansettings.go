package manifest

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"

	"github.com/fedgate/fedgate/internal/client/domainroot"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage/edit"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
)

// This file holds the steps for NSDBs, domains and drains.

func (p *planner) planSettings(tx *namespace.Tx) {
	for _, n := range p.want.NSDBs {
		if want, err := n.Params(); err == nil && tx.Settings().NSDBs[n.Name.NSDBName].TLS() && !want.TLS() {
			p.warn(n.Source, fmt.Sprintf("%s had a trust anchor, and is now asked without TLS; give ca to keep TLS", n.Name))
		}
		p.try(tx, n.Source, nsdbStep(n))
	}
	for _, name := range p.want.Domains {
		p.try(tx, Source{}, domainStep(name))
	}
	for _, host := range p.want.Drained {
		p.try(tx, Source{}, drainStep(host, true))
	}
}

// unlistedSettings returns the steps that remove the settings which the manifest lacks.
func (p *planner) unlistedSettings(have *namespace.Settings) (steps []step) {
	for _, name := range have.NSDBNames() {
		if !slices.ContainsFunc(p.want.NSDBs, func(n NSDB) bool { return n.Name.NSDBName == name }) {
			steps = append(steps, removeNSDBStep(name))
		}
	}
	drained := maps.Clone(have.Drained)
	for _, host := range p.want.Drained {
		host, _ = fedfs.CanonicalHost(host) // its own step reports a bad one
		delete(drained, host)
	}
	for _, host := range slices.Sorted(maps.Keys(drained)) {
		steps = append(steps, drainStep(host, false))
	}
	return steps
}

func nsdbStep(n NSDB) step {
	return func(tx *namespace.Tx) ([]Change, error) {
		want, err := n.Params()
		have, exists := tx.Settings().NSDBs[n.Name.NSDBName]
		if err != nil || exists && have.Equal(want) {
			return nil, err
		}
		var from string
		if exists {
			from = describeNSDB(have)
		}
		return changeOf(NSDBObject, n.Name.String(), from, describeNSDB(want)), edit.NSDB(tx, n.Name.NSDBName, want)
	}
}

func removeNSDBStep(name fedfs.NSDBName) step {
	return func(tx *namespace.Tx) ([]Change, error) {
		have, exists := tx.Settings().NSDBs[name]
		if !exists {
			return nil, nil
		}
		return changeOf(NSDBObject, name.String(), describeNSDB(have), ""), tx.RemoveNSDB(name)
	}
}

func describeNSDB(params fedfs.NSDBParams) string {
	text := "no TLS"
	if len(params.CA) > 0 {
		text = fmt.Sprintf("TLS, trust anchors with SHA-256 %.8x", sha256.Sum256(params.CA))
	} else if params.TLS() {
		text = "TLS, the system's trust store"
	}
	if params.LDAPS {
		text += ", ldaps"
	}
	if params.FollowReferrals {
		text += ", follows referrals"
	}
	return text
}

func domainRootPath(name string) (pathname.Path, error) {
	domain, err := domainroot.ParseName(name)
	if err != nil {
		return pathname.Path{}, fmt.Errorf("domains: %w", err)
	}
	return domain.Path(), nil
}

func domainStep(name string) step {
	return func(tx *namespace.Tx) ([]Change, error) {
		path, err := domainRootPath(name)
		if err != nil {
			return nil, err
		}
		if _, err := tx.Stat(path); err == nil {
			return nil, nil
		}
		_, name := path.Split()
		return bareChange(Added, DomainObject, name), tx.AddDomain(name)
	}
}

func drainStep(host string, drained bool) step {
	return func(tx *namespace.Tx) ([]Change, error) {
		host, err := fedfs.CanonicalHost(host)
		if err != nil {
			return nil, fmt.Errorf("drained: %w", err)
		}
		if tx.Settings().IsDrained(host) == drained {
			return nil, nil
		}
		action := Removed
		if drained {
			action = Added
		}
		return bareChange(action, DrainObject, host), edit.Drain(tx, host, drained)
	}
}
