package resolver_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/lab/slapd"
	"github.com/fedgate/fedgate/resolver"
)

func (r *registry) follow(servers ...*slapd.Server) {
	for _, s := range servers {
		r.set(s.Name, resolver.NSDBParams{CA: s.CA, FollowReferrals: true})
	}
}

// refer makes a referral object on s in place of an FSN.
func refer(t *testing.T, s *slapd.Server, id uuid.UUID, urls ...string) resolver.FSN {
	t.Helper()
	s.Load(t, slapd.ReferralLDIF(slapd.FSNDN(s.NCE, id), urls...))
	return resolver.FSN{UUID: id, NSDB: s.Name}
}

func fsnURL(s *slapd.Server, id uuid.UUID) string { return s.URL + "/" + slapd.FSNDN(s.NCE, id) }

func wantTarget(t *testing.T, e resolver.Error, origin, target resolver.NSDBName) {
	t.Helper()
	if e.NSDB != origin || e.Target != target {
		t.Errorf("%v: from %v to %v, want from %v to %v", &e, e.NSDB, e.Target, origin, target)
	}
}

func TestReferralPolicy(t *testing.T) {
	t.Parallel()
	a := slapd.Start(t, slapd.Config{TLS: true})
	b := slapd.Start(t, slapd.Config{TLS: true, Contexts: []string{"o=far"}})
	id := b.AddFileset(t, 300, "nfs://127.0.0.2//b").UUID
	r, fsn := newRig(t, a), refer(t, a, id, fsnURL(b, id))

	wantTarget(t, r.wantFailure(t, fsn, resolver.ErrNotFollowed), a.Name, b.Name)
	r.follow(a)
	wantTarget(t, r.wantFailure(t, fsn, resolver.ErrReferralParam), a.Name, b.Name)
	r.set(b.Name, a.Params()) // the referrer's anchor does not vouch for the target
	wantTarget(t, r.wantFailure(t, fsn, resolver.ErrReferral), a.Name, b.Name)
	r.set(b.Name, b.Params())
	r.wantLocations(t, fsn, "127.0.0.2:/b")

	// Each NSDB's own setting decides about its referrals.
	back := a.AddFileset(t, 300, "nfs://127.0.0.2//a").UUID
	refer(t, b, back, fsnURL(a, back))
	twice := uuid.New()
	wantTarget(t, r.wantFailure(t, refer(t, a, twice, fsnURL(b, back)), resolver.ErrNotFollowed), a.Name, a.Name)

	b.Stop(t)
	wantTarget(t, r.wantFailure(t, fsn, resolver.ErrReferral), a.Name, b.Name)
	if _, ok := r.Cached(fsn); !ok {
		t.Error("the target's outage replaced a valid answer")
	}
}

func TestReferralURLs(t *testing.T) {
	t.Parallel()
	a := slapd.Start(t, slapd.Config{})
	b := slapd.Start(t, slapd.Config{Contexts: []string{"o=far away"}, Global: "sizelimit 5"})
	same := slapd.Start(t, slapd.Config{})
	r, dead := newRig(t, b, same), slapd.FreeName(t)
	r.follow(a)
	r.set(dead, resolver.NSDBParams{})
	add := func(uris ...string) (uuid.UUID, string) {
		id := b.AddFileset(t, 300, uris...).UUID
		return id, strings.ReplaceAll(fsnURL(b, id), " ", "%20")
	}

	id, url := add("nfs://127.0.0.2//a", "nfs://127.0.0.2//b")
	r.wantLocations(t, refer(t, a, id, url+"??one?(fedfsNfsReadOrder=1)"), "127.0.0.2:/b")

	id, url = add("nfs://127.0.0.2//c")
	r.wantLocations(t, refer(t, a, id, "ldap://"+dead.Address()+"/o=x", "ldap://"+slapd.FreeName(t).Address()+"/o=x", url), "127.0.0.2:/c")

	r.wantLocations(t, refer(t, a, same.AddFileset(t, 300, "nfs://127.0.0.2//d").UUID, same.URL), "127.0.0.2:/d")

	id, url = add(manyURIs(6)...)
	e := r.wantFailure(t, refer(t, a, id, url), resolver.ErrReferralLDAP)
	if wantTarget(t, e, a.Name, b.Name); e.LDAPCode != 4 {
		t.Errorf("LDAP code %d, want 4", e.LDAPCode)
	}

	_, url = add("nfs://127.0.0.2//another")
	r.wantFailure(t, refer(t, a, uuid.New(), url), resolver.ErrResponse)
	id = uuid.New()
	r.wantFailure(t, refer(t, a, id, fsnURL(same, id)), resolver.ErrNoFSN)

	for _, unusable := range []string{"ldaps://localhost", "ldap://127.0.0.1"} {
		id := same.AddFileset(t, 300, "nfs://127.0.0.2//e").UUID
		r.wantFailure(t, refer(t, a, id, fmt.Sprintf("%s:%d", unusable, same.Name.Port())), resolver.ErrReferral)
	}
}

func TestReferralChainsAndLoops(t *testing.T) {
	t.Parallel()
	servers := []*slapd.Server{slapd.Start(t, slapd.Config{}), slapd.Start(t, slapd.Config{})}
	r := newRig(t)
	r.follow(servers...)
	chain := func(hops int) resolver.FSN {
		id := servers[1].AddFileset(t, 300, "nfs://127.0.0.2//end").UUID
		url := fsnURL(servers[1], id)
		for i := range hops - 1 {
			s, link := servers[i%2], uuid.New()
			refer(t, s, link, url)
			url = fsnURL(s, link)
		}
		return refer(t, servers[0], id, url)
	}
	r.wantLocations(t, chain(10), "127.0.0.2:/end")
	if e := r.wantFailure(t, chain(11), resolver.ErrReferral); !strings.Contains(e.Error(), "at most 10") {
		t.Error(&e)
	}
	id := uuid.New()
	refer(t, servers[1], id, fsnURL(servers[0], id))
	if e := r.wantFailure(t, refer(t, servers[0], id, fsnURL(servers[1], id)), resolver.ErrReferral); !strings.Contains(e.Error(), "loop") {
		t.Error(&e)
	}
}

func TestSearchReferences(t *testing.T) {
	t.Parallel()
	a, b := slapd.Start(t, slapd.Config{}), slapd.Start(t, slapd.Config{})
	r, dead := newRig(t, a, b), slapd.FreeName(t)
	r.set(dead, resolver.NSDBParams{})
	withFarFSL := func(near ...string) resolver.FSN {
		fsn, fsl := a.AddFileset(t, 3600, near...), uuid.New()
		dn := slapd.FSLDN(a.NCE, fsn.UUID, fsl)
		b.Load(t, slapd.FSNLDIF(b.NCE, fsn.UUID, 1), slapd.FSLLDIF(b.NCE, fsn.UUID, fsl, "nfs://127.0.0.2//far"))
		// Only the second URL works, and go-ldap keeps only the first.
		a.Load(t, slapd.ReferralLDIF(dn, "ldap://"+dead.Address()+"/"+dn, b.URL+"/"+dn))
		return fsn
	}
	both, far := withFarFSL("nfs://127.0.0.2//near"), withFarFSL()

	r.wantLocations(t, both, "127.0.0.2:/near")
	if skipped := r.Inspect(both).Skipped; len(skipped) != 1 || !strings.HasPrefix(skipped[0].DN, "fedfsFslUuid=") {
		t.Errorf("skipped: %v", skipped)
	}
	r.wantFailure(t, far, resolver.ErrNotFollowed)

	r.follow(a)
	r.wantLocations(t, both, "127.0.0.2:/near", "127.0.0.2:/far")
	r.wantLocations(t, far, "127.0.0.2:/far")

	b.Stop(t)
	r.wantFailure(t, both, resolver.ErrReferral)
	if fileset, ok := r.Cached(both); !ok || len(fileset.FSLs) != 2 {
		t.Errorf("part of the list replaced all of it: %v", fileset)
	}
	r.Invalidate(both)
	r.wantLocations(t, both, "127.0.0.2:/near")
	if e := r.Inspect(both); e.Expires.Sub(e.Loaded) != 5*time.Second {
		t.Errorf("part of the list is cached for %v", e.Expires.Sub(e.Loaded))
	}
}

func TestContainersBehindReferrals(t *testing.T) {
	t.Parallel()
	b := slapd.Start(t, slapd.Config{Contexts: []string{"o=far"}})
	a := slapd.Start(t, slapd.Config{Contexts: []string{slapd.Suffix, "o=elsewhere"}})
	a.Delete(t, "o=elsewhere")
	a.Load(t, slapd.ReferralLDIF("o=elsewhere", b.URL+"/o=far"))
	near := a.AddFileset(t, 300, "nfs://127.0.0.2//near")
	far := resolver.FSN{UUID: b.AddFileset(t, 300, "nfs://127.0.0.2//far").UUID, NSDB: a.Name}

	r := newRig(t, a, b)
	r.wantLocations(t, near, "127.0.0.2:/near")
	r.wantFailure(t, far, resolver.ErrNotFollowed) // not "no such FSN"
	r.follow(a)
	r.wantLocations(t, far, "127.0.0.2:/far")
	r.wantFailure(t, resolver.FSN{UUID: uuid.New(), NSDB: a.Name}, resolver.ErrNoFSN)

	// Now the NCE itself is the referral.
	a.Delete(t, "o=elsewhere")
	a.Delete(t, a.NCE)
	r.wantFailure(t, near, resolver.ErrNoNCE)
	a.Load(t, slapd.ReferralLDIF(a.NCE, b.URL+"/"+b.NCE))
	r.wantLocations(t, far, "127.0.0.2:/far")
}
