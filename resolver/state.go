package resolver

import (
	"cmp"
	"maps"
	"slices"
	"time"
)

// NSDBState is what a Resolver has seen of an NSDB under its present parameters.
type NSDBState struct {
	Name NSDBName `json:"name"`
	// Up says that the latest request was answered. If it was not, Error says why.
	// Both are zero until a request has ended.
	Up    bool   `json:"up"`
	Error string `json:"error,omitempty"`
	// Since is when Up last changed.
	Since      time.Time `json:"since,omitzero"`
	LastAnswer time.Time `json:"last_answer,omitzero"`
	// CertificateExpiry is when the first certificate in the NSDB's chain to expire,
	// the trust anchor included, does so. It is zero without TLS.
	CertificateExpiry time.Time `json:"certificate_expiry,omitzero"`
	// NCEs are those of the latest discovery.
	NCEs []NCE `json:"nces,omitempty"`
	// Requests counts LDAP requests, probes too, and Failures those with no answer.
	Requests uint64 `json:"requests"`
	Failures uint64 `json:"failures"`
}

// NSDBs returns the state of each NSDB that has been asked, by name. It asks none.
func (r *Resolver) NSDBs() []NSDBState {
	r.client.mu.Lock()
	all := slices.Collect(maps.Values(r.client.nsdbs))
	r.client.mu.Unlock()
	states := make([]NSDBState, 0, len(all))
	for _, n := range all {
		if n.current() {
			states = append(states, n.state())
		}
	}
	slices.SortFunc(states, func(a, b NSDBState) int { return cmp.Compare(a.Name.String(), b.Name.String()) })
	return states
}

func (n *nsdb) state() NSDBState {
	h := &n.health
	h.mu.Lock()
	s := NSDBState{
		Name: n.name, Up: h.err == nil && h.requests > 0, Error: errorText(h.err),
		Since: h.since, LastAnswer: h.lastAnswer, Requests: h.requests, Failures: h.failures,
	}
	h.mu.Unlock()
	n.mu.Lock()
	s.CertificateExpiry = n.expires
	n.mu.Unlock()
	if list := n.containers.latest.Load(); list != nil {
		s.NCEs = slices.Clone(list.nces)
	}
	return s
}

// CacheEntry is what a Resolver remembers of one FSN.
type CacheEntry struct {
	// Fileset was read at Loaded and is valid until Expires, which may have passed.
	// It is nil if nothing is cached, as with a TTL of 0.
	Fileset *Fileset  `json:"fileset,omitempty"`
	Loaded  time.Time `json:"loaded,omitzero"`
	Expires time.Time `json:"expires,omitzero"`
	// Skipped is what was left out of Fileset.
	Skipped []Skip `json:"skipped,omitempty"`
	// Error is why the latest look-up failed, at Failed. It is empty if it did not.
	Error  string    `json:"error,omitempty"`
	Failed time.Time `json:"failed,omitzero"`
	// Denied says that the NSDB did answer it: there is no such FSN, or no location.
	Denied bool `json:"denied,omitempty"`
	// Loading says that a look-up is in progress.
	Loading bool `json:"loading,omitempty"`
}

// Valid reports whether the entry has a fileset within its TTL.
func (e CacheEntry) Valid() bool { return time.Now().Before(e.Expires) }

// Inspect describes what is cached for fsn. Unlike Cached it never causes a request.
func (r *Resolver) Inspect(fsn FSN) CacheEntry {
	e := r.cache.Inspect(fsn)
	entry := CacheEntry{Loaded: e.Loaded, Expires: e.Expires, Error: errorText(e.Err), Failed: e.Failed, Loading: e.Loading}
	entry.Denied = e.Err != nil && IsDenial(e.Err)
	if e.Value != nil {
		entry.Fileset, entry.Skipped = e.Value.fileset, slices.Clone(e.Value.skipped)
	}
	return entry
}

func errorText(err error) string {
	if err == nil {
		return ""
	}
	return err.Error()
}
