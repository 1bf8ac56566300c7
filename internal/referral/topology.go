package referral

import (
	"net/netip"
	"time"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/referral/rank"
	"github.com/fedgate/fedgate/internal/referral/wirename"
)

// siteAnnotation is the key of the FSL annotation that names a location's site.
const siteAnnotation = "site"

// drainPatience is how long referrals wait for the addresses of a newly drained name.
// It is short because it holds up those that have nothing to do with that name.
const drainPatience = 200 * time.Millisecond

// topology is the stored sites and drains, compiled for the request path. It is not
// changed once shared.
type topology struct {
	settings *namespace.Settings
	sites    *rank.Sites
	// drained holds the drained addresses, and the addresses of the drained names.
	drained map[netip.Addr]bool

	// If a name is drained, that holds only for one generation of DNS answers.
	usesDNS    bool
	generation uint64
	// patience is set while some of them are pending, and closed after drainPatience.
	patience chan struct{}
}

// topology returns the sites and drains as they are now. The first caller after a
// change compiles them; if several do at once, each result is right for its caller.
func (e *Engine) topology() *topology {
	settings, generation, old := e.Namespace.Settings(), e.Names.Generation(), e.compiled.Load()
	same := old != nil && old.settings == settings
	if same && (!old.usesDNS || old.generation == generation) {
		return old
	}
	t := &topology{settings: settings, generation: generation, drained: map[netip.Addr]bool{}}
	if same {
		t.sites = old.sites
	} else {
		t.sites = rank.NewSites(settings.Sites)
		e.reorders.Add(1)
	}
	var waiting bool
	for host := range settings.Drained {
		if addr, err := netip.ParseAddr(host); err == nil {
			t.drained[addr] = true
		} else if server, err := fedfs.NewServer(host, 0); err == nil {
			answer, pending := e.Names.Lookup(server)
			for _, addr := range answer.Addrs {
				t.drained[addr] = true
			}
			t.usesDNS, waiting = true, waiting || pending != nil
		}
	}
	if waiting && same {
		t.patience = old.patience
	} else if waiting {
		t.patience = make(chan struct{})
		time.AfterFunc(drainPatience, func() { close(t.patience) })
	}
	e.compiled.Store(t)
	return t
}

// LookUpDrained starts to look up every drained name that is not known yet.
func (e *Engine) LookUpDrained() { e.topology() }

// pending returns a channel if a better topology is to be had once that is closed.
func (t *topology) pending() <-chan struct{} {
	if t.patience == nil {
		return nil
	}
	select {
	case <-t.patience:
		return nil
	default:
		return t.patience
	}
}

// locate returns the site of a location, and whether its server is drained. It asks for
// the server's addresses only if they could matter, and returns pending as names does.
func (t *topology) locate(names *wirename.Names, server fedfs.Server, notes *fedfs.Notes) (site *rank.Site, drained bool, pending <-chan struct{}) {
	if len(t.settings.Sites) == 0 && len(t.settings.Drained) == 0 {
		return nil, false, nil
	}
	if name, ok := notes.Annotation(siteAnnotation); ok {
		site = t.sites.Named(name)
	}
	addr, literal := server.Addr()
	addrs := []netip.Addr{addr}
	if !literal {
		drained = t.settings.IsDrained(server.Host())
		if (site != nil || len(t.settings.Sites) == 0) && (drained || len(t.settings.Drained) == 0) {
			return site, drained, nil
		}
		var answer *wirename.Answer
		answer, pending = names.Lookup(server)
		addrs = answer.Addrs
	}
	for _, addr := range addrs {
		if site == nil {
			site = t.sites.Of(addr)
		}
		drained = drained || t.drained[addr]
	}
	return site, drained, pending
}
