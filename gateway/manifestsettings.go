package gateway

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/client/domainroot"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
)

// This file holds the steps for NSDBs, domains and drains.

func (p *planner) planSettings(tx *namespace.Tx) {
	for _, n := range p.want.NSDBs {
		if old := tx.Settings().NSDBs[n.Name]; len(old.CA) > 0 && n.CA == "" {
			p.warn(n.Source, fmt.Sprintf("%s had a trust anchor, and is now asked without TLS; give ca to keep TLS", n.Name))
		}
		p.try(tx, n.Source, nsdbStep(n))
	}
	for _, name := range p.want.Domains {
		p.try(tx, manifest.Source{}, domainStep(name))
	}
	for _, host := range p.want.Drained {
		p.try(tx, manifest.Source{}, drainStep(host, true))
	}
}

// unlistedSettings returns the steps that remove the settings which the manifest lacks.
func (p *planner) unlistedSettings(have *namespace.Settings) (steps []step) {
	for _, name := range sortedNSDBs(have) {
		if !slices.ContainsFunc(p.want.NSDBs, func(n manifest.NSDB) bool { return n.Name == name }) {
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

func nsdbStep(n manifest.NSDB) step {
	return func(tx *namespace.Tx) ([]control.Change, error) {
		want, err := n.Params()
		have, exists := tx.Settings().NSDBs[n.Name]
		if err != nil || exists && have.FollowReferrals == want.FollowReferrals && bytes.Equal(have.CA, want.CA) {
			return nil, err
		}
		var from string
		if exists {
			from = describeNSDB(have)
		}
		return changeOf(control.NSDBObject, n.Name.String(), from, describeNSDB(want)), planNSDB(tx, n.Name, want)
	}
}

func removeNSDBStep(name fedfs.NSDBName) step {
	return func(tx *namespace.Tx) ([]control.Change, error) {
		have, exists := tx.Settings().NSDBs[name]
		if !exists {
			return nil, nil
		}
		return changeOf(control.NSDBObject, name.String(), describeNSDB(have), ""), tx.RemoveNSDB(name)
	}
}

func describeNSDB(params fedfs.NSDBParams) string {
	text := "no TLS"
	if len(params.CA) > 0 {
		text = fmt.Sprintf("TLS, trust anchors with SHA-256 %.8x", sha256.Sum256(params.CA))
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
	return func(tx *namespace.Tx) ([]control.Change, error) {
		path, err := domainRootPath(name)
		if err != nil {
			return nil, err
		}
		if _, err := tx.Stat(path); err == nil {
			return nil, nil
		}
		_, name := path.Split()
		return bareChange(control.Added, control.DomainObject, name), tx.AddDomain(name)
	}
}

func drainStep(host string, drained bool) step {
	return func(tx *namespace.Tx) ([]control.Change, error) {
		host, err := fedfs.CanonicalHost(host)
		if err != nil {
			return nil, fmt.Errorf("drained: %w", err)
		}
		if _, is := tx.Settings().Drained[host]; is == drained {
			return nil, nil
		}
		action := control.Removed
		if drained {
			action = control.Added
		}
		return bareChange(action, control.DrainObject, host), planDrain(tx, host, drained)
	}
}
