package gateway

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace"
)

const maxDrains = 4096

func (g *Gateway) drain(ctx context.Context, r control.DrainRequest) (w control.Warnings, err error) {
	server, err := parseDrainHost(r.Host)
	if err != nil {
		return w, err
	}
	answer := g.locator.names.Await(ctx, server) // first, so that no referral has to wait for it
	if err := g.update(ctx, func(tx *namespace.Tx) error { return planDrain(tx, r.Host, true) }); err != nil {
		return w, err
	}
	if len(answer.Addrs) == 0 {
		w.Warnings = []string{fmt.Sprintf("only locations that spell %s so are drained, since its addresses are not known: %v", server, answer.Err)}
	}
	return w, nil
}

func (g *Gateway) undrain(ctx context.Context, r control.DrainRequest) (w control.Warnings, err error) {
	server, err := parseDrainHost(r.Host)
	if err != nil {
		return w, err
	}
	err = g.update(ctx, func(tx *namespace.Tx) error {
		if !isDrained(tx.Settings(), server.Host()) {
			return &control.Error{Code: control.NotFound, Message: fmt.Sprintf("%s is not on the list of drained hosts; `fedgate drain --list` shows it", server.Host())}
		}
		return planDrain(tx, r.Host, false)
	})
	if err == nil && g.serverState(server).Drained {
		w.Warnings = []string{fmt.Sprintf("%s is still drained under another name or address; `fedgate drain --list` shows them", server.Host())}
	}
	return w, err
}

func (g *Gateway) listDrains(ctx context.Context, _ control.None) ([]control.DrainedHost, error) {
	g.locator.topology() // starts all look-ups, so that the waits below overlap
	drains := []control.DrainedHost{}
	for _, host := range slices.Sorted(maps.Keys(g.ns.Settings().Drained)) {
		drain := control.DrainedHost{Host: host, Addresses: []netip.Addr{}}
		if server, err := parseDrainHost(host); err == nil {
			drain.Addresses = append(drain.Addresses, g.locator.names.Await(ctx, server).Addrs...)
		}
		drains = append(drains, drain)
	}
	return drains, nil
}

// planDrain drains or undrains a host, in any spelling. It writes nothing if nothing changes.
func planDrain(tx *namespace.Tx, host string, drained bool) error {
	server, err := parseDrainHost(host)
	switch {
	case err != nil:
		return err
	case isDrained(tx.Settings(), server.Host()) == drained:
		return nil
	case drained && len(tx.Settings().Drained) >= maxDrains:
		return fmt.Errorf("one more drained host is %w of %d", namespace.ErrLimit, maxDrains)
	}
	return tx.SetDrained(server.Host(), drained)
}

func parseDrainHost(text string) (fedfs.Server, error) {
	host, port, err := fedfs.SplitHostPort(text)
	switch {
	case err != nil:
		return fedfs.Server{}, err
	case port != 0:
		return fedfs.Server{}, fmt.Errorf("%w %q: a drain covers every port of a host, so leave the port out", fedfs.ErrBadHost, text)
	}
	return fedfs.NewServer(host, 0)
}

func isDrained(settings *namespace.Settings, host string) bool {
	_, drained := settings.Drained[host]
	return drained
}
