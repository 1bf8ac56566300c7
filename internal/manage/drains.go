package manage

import (
	"cmp"
	"context"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage/edit"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/referral"
)

// unusedTimeout bounds the look-ups for a warning, since a drain is often made in an outage.
const unusedTimeout = 2 * time.Second

// DrainRequest names a host, by name or address.
type DrainRequest struct {
	Host string `json:"host"`
}

// DrainedHost is a drained host, and the addresses that are drained with it.
type DrainedHost struct {
	Host      string       `json:"host"`
	Addresses []netip.Addr `json:"addresses"`
}

// ServersRequest asks about one file server, or without one, about all that are probed.
type ServersRequest struct {
	Server fedfs.Server `json:"server,omitzero"`
}

// Drain puts a host's locations last.
func (m *Manager) Drain(ctx context.Context, r DrainRequest) (result Result, err error) {
	server, err := edit.ParseDrainHost(r.Host)
	if err != nil {
		return result, err
	}
	answer := m.referrals.Names.Await(ctx, server) // first, so that no referral has to wait for it
	if result, err = m.update(ctx, func(tx *namespace.Tx) error { return edit.Drain(tx, r.Host, true) }); err != nil {
		return result, err
	}
	if len(answer.Addrs) == 0 {
		result.warn("only locations that spell %s so are drained, since its addresses are not known: %v", server, answer.Err)
	} else if m.isUnused(ctx, r.Host) {
		result.warn("no junction has a location on %s; `fedgate servers` lists the file servers", server)
	}
	return result, nil
}

// isUnused reports whether it is certain, without asking LDAP, that no location is on a host.
func (m *Manager) isUnused(ctx context.Context, name string) bool {
	ctx, cancel := context.WithTimeout(ctx, unusedTimeout)
	defer cancel()
	host, _ := m.host(ctx, name) // the caller has read it
	onHost := func(fsl fedfs.FSL) bool { return host.has(fsl.Location.Server) }
	for n := range m.ns.Root().AndBelow() {
		if _, fileset, ok := n.Target(); ok && (fileset == nil || slices.ContainsFunc(fileset.FSLs, onHost) || host.doubt != nil) {
			return false
		}
	}
	return true
}

// Undrain takes a host off the list of drained ones.
func (m *Manager) Undrain(ctx context.Context, r DrainRequest) (result Result, err error) {
	server, err := edit.ParseDrainHost(r.Host)
	if err != nil {
		return result, err
	}
	result, err = m.update(ctx, func(tx *namespace.Tx) error {
		if !tx.Settings().IsDrained(server.Host()) {
			return failure.Newf(failure.NotFound, "%s is not on the list of drained hosts; `fedgate drain --list` shows it", server.Host())
		}
		return edit.Drain(tx, r.Host, false)
	})
	if err == nil && m.referrals.Server(server).Drained {
		result.warn("%s is still drained under another name or address; `fedgate drain --list` shows them", server.Host())
	}
	return result, err
}

// Drains lists the drained hosts.
func (m *Manager) Drains(ctx context.Context) ([]DrainedHost, error) {
	m.referrals.LookUpDrained() // so that the waits below overlap
	drains := []DrainedHost{}
	for _, host := range slices.Sorted(maps.Keys(m.ns.Settings().Drained)) {
		drain := DrainedHost{Host: host, Addresses: []netip.Addr{}}
		if server, err := edit.ParseDrainHost(host); err == nil {
			drain.Addresses = append(drain.Addresses, m.referrals.Names.Await(ctx, server).Addrs...)
		}
		drains = append(drains, drain)
	}
	return drains, nil
}

// Servers returns the state and the usage of file servers. It never waits.
func (m *Manager) Servers(_ context.Context, r ServersRequest) ([]referral.ServerUsage, error) {
	if r.Server.IsZero() {
		return m.referrals.Usage(m.referrals.Servers()), nil
	}
	return m.referrals.Usage(m.referrals.ServersOf(r.Server)), nil
}

// Hosts sends each host that a built-in location at or below a path names. For the root it
// adds those that are drained or probed. It never asks LDAP.
func (m *Manager) Hosts(ctx context.Context, r PathRequest, send func(string) error) error {
	top, err := m.ns.Find(r.Path)
	if err != nil {
		return err
	}
	seen := map[string]bool{}
	offer := func(host string) {
		if !seen[host] && err == nil {
			seen[host], err = true, send(host)
		}
	}
	if r.Path.IsRoot() {
		for host := range m.ns.Settings().Drained {
			offer(host)
		}
		for _, state := range m.referrals.Servers() {
			offer(state.Server.Host())
		}
	}
	for n := range top.AndBelow() {
		if _, fileset, _ := n.Target(); fileset != nil && n.IsJunction() {
			for _, fsl := range fileset.FSLs {
				offer(fsl.Location.Server.Host())
			}
		}
		if err = cmp.Or(err, ctx.Err()); err != nil {
			break
		}
	}
	return err
}
