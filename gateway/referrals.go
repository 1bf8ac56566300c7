package gateway

import (
	"context"
	"net/netip"
	"time"

	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/referral"
	"github.com/fedgate/fedgate/internal/referral/health"
	"github.com/fedgate/fedgate/internal/referral/rank"
	"github.com/fedgate/fedgate/internal/referral/wirename"
	"github.com/fedgate/fedgate/resolver"
)

// ReferralConfig holds the settings that shape referrals.
type ReferralConfig struct {
	Prefer            Preference   `toml:"prefer" help:"\"write\" puts writable locations first; \"read\" orders by read rank and read order alone" reload:"yes"`
	KeepWritableFirst bool         `toml:"keep-writable-first" help:"keep a writable location ahead of read-only copies even while it is down" reload:"yes"`
	LocationsAs       LocationForm `toml:"locations-as" help:"send file servers as \"names\", \"addresses\" or \"both\"" reload:"yes"`
	DNSServer         string       `toml:"dns-server" help:"DNS server for the names of file servers, as IP:PORT; with none, the system's"`

	ProbeInterval    Duration `toml:"probe-interval" help:"time between health probes of a file server; 0 sends no probes"`
	ProbeTimeout     Duration `toml:"probe-timeout" help:"how long a file server may take to answer a probe"`
	MaxProbedServers int      `toml:"max-probed-servers" help:"most file servers that are probed"`
}

// Preference says which of an FSL's two ranks and orders count.
type Preference string

// The preferences.
const (
	PreferWrite Preference = "write"
	PreferRead  Preference = "read"
)

// LocationForm says how referrals spell a file server that has a name.
type LocationForm string

// The forms.
const (
	LocationsAsNames     LocationForm = "names"
	LocationsAsAddresses LocationForm = "addresses"
	LocationsAsBoth      LocationForm = "both"
)

// minProbeTime keeps a slip of the unit from flooding the file servers.
const minProbeTime = Duration(10 * time.Millisecond)

func defaultReferralConfig() ReferralConfig {
	return ReferralConfig{
		Prefer:      PreferWrite,
		LocationsAs: LocationsAsNames,
		// A server is down after an interval and two time-outs at most, which is 8 s.
		ProbeInterval:    Duration(3 * time.Second),
		ProbeTimeout:     Duration(2500 * time.Millisecond),
		MaxProbedServers: health.DefaultMaxServers,
	}
}

func (c ReferralConfig) check(p *problems) {
	p.unless(c.Prefer == PreferWrite || c.Prefer == PreferRead, "prefer", `must be "write" or "read"`)
	p.unless(!c.KeepWritableFirst || c.Prefer != PreferRead, "keep-writable-first", `cannot be used with prefer = "read"`)
	_, known := c.LocationsAs.wireForm()
	p.unless(known, "locations-as", `must be "names", "addresses" or "both"`)
	_, err := netip.ParseAddrPort(c.DNSServer)
	p.unless(c.DNSServer == "" || err == nil, "dns-server", "must be IP:PORT or [IPV6]:PORT, such as 192.0.2.53:53")
	p.unless(c.ProbeInterval == 0 || c.ProbeInterval >= minProbeTime, "probe-interval", "must be 0, or at least 10ms")
	p.unless(c.ProbeTimeout >= minProbeTime, "probe-timeout", "must be at least 10ms")
	p.count("max-probed-servers", c.MaxProbedServers)
}

func (f LocationForm) wireForm() (_ wirename.Form, known bool) {
	switch f {
	case LocationsAsAddresses:
		return wirename.AsAddress, true
	case LocationsAsBoth:
		return wirename.AsBoth, true
	}
	return wirename.AsName, f == LocationsAsNames
}

func (c ReferralConfig) policy() referral.Policy {
	form, _ := c.LocationsAs.wireForm()
	return referral.Policy{Policy: rank.Policy{PreferRead: c.Prefer == PreferRead, KeepWritableFirst: c.KeepWritableFirst}, Form: form}
}

// NSDBConfig holds the settings for resolving FSNs over LDAP.
type NSDBConfig struct {
	NSDBTimeout  Duration `toml:"nsdb-timeout" help:"time limit for each step of an LDAP query"`
	CacheEntries int      `toml:"cache-entries" help:"most filesets cached from LDAP; 0 for the default"`
	ServeStale   Duration `toml:"serve-stale" help:"how long past its TTL an answer is served while its NSDB is down; RFC 7532 allows only 0"`
}

func defaultNSDBConfig() NSDBConfig { return NSDBConfig{NSDBTimeout: Duration(5 * time.Second)} }

func (c NSDBConfig) check(p *problems) {
	p.unless(c.NSDBTimeout > 0, "nsdb-timeout", "must be above 0")
	p.count("cache-entries", c.CacheEntries)
	p.unless(c.ServeStale >= 0, "serve-stale", "cannot be negative")
}

// startReferrals also makes the manager, whose operations ask the engine.
func (g *Gateway) startReferrals(context.Context) error {
	c := &g.cfg
	g.setNSDBLogins(*c)
	g.referrals = referral.Start(referral.Config{
		Namespace: g.state.Namespace,
		Policy:    c.policy(),
		NSDB: resolver.Config{
			Timeout: time.Duration(c.NSDBTimeout), CacheEntries: c.CacheEntries, MaxStale: time.Duration(c.ServeStale), Logger: g.log.Named("nsdb"),
			Login: g.nsdbLogin,
		},
		Health: health.Config{
			Interval: time.Duration(c.ProbeInterval), MaxServers: c.MaxProbedServers, File: g.state.File("health.json"), Logger: g.log.Named("health"),
		},
		ProbeTimeout: time.Duration(c.ProbeTimeout),
		Login:        c.login(),
		LookUp:       wirename.DNS(c.DNSServer),
		UsesFile:     g.state.File("last-use"),
		CensusFile:   g.state.File("clients.json"),
		Logger:       g.log,
	})
	g.closeOnShutdown(g.referrals.Close)
	g.manager = manage.New(g.state, g.referrals, g.log)
	g.observer.Manager = g.manager
	g.closeOnShutdown(g.manager.Close)
	return nil
}
