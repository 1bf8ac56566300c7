package resolver_test

import (
	"fmt"
	"reflect"
	"strings"
	"sync"
	"testing"

	"github.com/google/uuid"
	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/slapd"
	"github.com/fedgate/fedgate/resolver"
)

// The example of RFC 7532 5.1.3.1, with a loopback host.
var (
	exampleFSN   = uuid.MustParse("e8c4761c-eb3b-4307-86fc-f702da197966")
	exampleLines = []string{
		"fedfsNfsCurrency: 0", "fedfsNfsGenFlagWritable: TRUE", "fedfsNfsGenFlagGoing: FALSE",
		"fedfsNfsGenFlagSplit: FALSE", "fedfsNfsTransFlagRdma: FALSE",
		"fedfsNfsClassSimul: 1", "fedfsNfsClassHandle: 0", "fedfsNfsClassFileid: 1",
		"fedfsNfsClassWritever: 1", "fedfsNfsClassChange: 1", "fedfsNfsClassReaddir: 9",
		"fedfsNfsReadRank: 7", "fedfsNfsReadOrder: 8", "fedfsNfsWriteRank: 5", "fedfsNfsWriteOrder: 6",
		"fedfsNfsVarSub: FALSE", "fedfsNfsValidFor: 300",
		`fedfsAnnotation: "foo" = "bar"`, "fedfsDescr: This is a description.",
	}
)

const exampleURI = "nfs://127.0.0.2:20049//tmp/fsl_path"

func exampleFSL(t *testing.T) resolver.FSL {
	return resolver.FSL{
		UUID:     uuid.MustParse("ba89a802-41a9-44cf-8447-dda367590eb3"),
		Location: location(t, exampleURI),
		Info: resolver.Info{
			Writable: true, ClassSimul: 1, ClassFileid: 1, ClassWritever: 1, ClassChange: 1, ClassReaddir: 9,
			ReadRank: 7, ReadOrder: 8, WriteRank: 5, WriteOrder: 6, ValidFor: 300,
		},
		Notes: &resolver.Notes{
			Annotations:  []resolver.Annotation{{Key: "foo", Value: "bar"}},
			Descriptions: []string{"This is a description."},
		},
	}
}

func TestResolveReadsEveryField(t *testing.T) {
	t.Parallel()
	s := slapd.Start(t, slapd.Config{})
	want := &resolver.Fileset{TTL: 4294967295, FSLs: []resolver.FSL{exampleFSL(t)}}
	s.Load(t, slapd.FSNLDIF(s.NCE, exampleFSN, want.TTL),
		slapd.FSLLDIF(s.NCE, exampleFSN, want.FSLs[0].UUID, exampleURI, exampleLines...))
	r, fsn := newRig(t, s), resolver.FSN{UUID: exampleFSN, NSDB: s.Name}
	got, err := r.Resolve(t.Context(), fsn)
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, %v; want %+v", got, err, want)
	}
	if cached, _ := r.Cached(fsn); cached != got {
		t.Error("the longest TTL is not cached")
	}
}

func TestCachedAllocatesNothing(t *testing.T) {
	s := slapd.Start(t, slapd.Config{})
	r, fsn := newRig(t, s), s.AddFileset(t, 300, "nfs://127.0.0.2//a")
	r.wantLocations(t, fsn, "127.0.0.2:/a")
	if n := testing.AllocsPerRun(1000, func() {
		if _, ok := r.Cached(fsn); !ok {
			t.Fatal("not cached")
		}
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestCachePolicy(t *testing.T) {
	t.Parallel()
	s := slapd.Start(t, slapd.Config{})
	r := newRigWith(t, resolver.Config{Timeout: patience, DenialTTL: lab.Patience}, s)
	kept, never := s.AddFileset(t, 3600, "nfs://127.0.0.2//a"), s.AddFileset(t, 0, "nfs://127.0.0.2//b")
	r.wantLocations(t, kept, "127.0.0.2:/a")
	r.wantLocations(t, never, "127.0.0.2:/b")
	if _, ok := r.Cached(never); ok {
		t.Error("a TTL of 0 was cached")
	}

	s.Load(t, slapd.FSLLDIF(s.NCE, kept.UUID, uuid.New(), "nfs://127.0.0.3//a"))
	if fileset, err := r.Resolve(t.Context(), kept); err != nil || len(fileset.FSLs) != 1 {
		t.Errorf("Resolve did not use the cache: %v, %v", fileset, err)
	}
	r.wantLocations(t, kept, "127.0.0.2:/a", "127.0.0.3:/a")
	if fileset, ok := r.Cached(kept); !ok || len(fileset.FSLs) != 2 {
		t.Errorf("Refresh did not update the cache: %v", fileset)
	}

	absent := resolver.FSN{UUID: uuid.New(), NSDB: s.Name}
	r.wantFailure(t, absent, resolver.ErrNoFSN)
	s.Stop(t)
	_, err := r.Resolve(t.Context(), absent)
	wantStatus(t, err, resolver.ErrNoFSN)
	r.wantFailure(t, never, resolver.ErrConn)
	r.wantFailure(t, kept, resolver.ErrConn)
	if _, ok := r.Cached(kept); !ok {
		t.Error("a failure replaced a valid answer")
	}

	s.Restart(t)
	r.wantLocations(t, never, "127.0.0.2:/b")
	s.Restart(t) // with a connection in the pool
	r.wantLocations(t, never, "127.0.0.2:/b")
	r.Forget(s.Name)
	if _, ok := r.Cached(kept); ok {
		t.Error("Forget left an answer")
	}
}

func TestSearchesAreFew(t *testing.T) {
	t.Parallel()
	s := slapd.Start(t, slapd.Config{Global: "loglevel stats"})
	busy, other := s.AddFileset(t, 3600, "nfs://127.0.0.2//a"), s.AddFileset(t, 3600, "nfs://127.0.0.2//b")
	r := newRig(t, s)
	var clients sync.WaitGroup
	for range 1000 {
		clients.Go(func() {
			if _, err := r.Resolve(t.Context(), busy); err != nil {
				t.Error(err)
			}
		})
	}
	clients.Wait()
	r.wantLocations(t, other, "127.0.0.2:/b")
	// The root DSE, the naming context, and one search for each FSN.
	lab.Eventually(t, func() error {
		if !strings.Contains(s.Log(), `SRCH base="`+slapd.FSNDN(s.NCE, other.UUID)) {
			return fmt.Errorf("the last search is not in the log:\n%s", s.Log())
		}
		return nil
	})
	if n := strings.Count(s.Log(), "SRCH base="); n != 4 {
		t.Errorf("%d searches, want 4:\n%s", n, s.Log())
	}
}

func TestNamingContexts(t *testing.T) {
	t.Parallel()
	s := slapd.Start(t, slapd.Config{Contexts: []string{"ou=system", "o=fedfs", slapd.Suffix}, NoNCE: true})
	r := newRig(t, s)
	a, b := resolver.FSN{UUID: uuid.New(), NSDB: s.Name}, resolver.FSN{UUID: uuid.New(), NSDB: s.Name}
	r.wantFailure(t, a, resolver.ErrNoNCE)

	s.AddNCE(t, "o=fedfs", "o=fedfs")
	r.wantFailure(t, a, resolver.ErrNoFSN)
	s.Load(t, slapd.FSNLDIF("o=fedfs", a.UUID, 300))
	r.wantFailure(t, a, resolver.ErrNoFSL)
	s.Load(t, slapd.FSLLDIF("o=fedfs", a.UUID, uuid.New(), "nfs://127.0.0.2//a"))
	r.wantLocations(t, a, "127.0.0.2:/a")

	s.AddNCE(t, slapd.Suffix, slapd.NCE)
	s.Load(t, slapd.FilesetLDIF(slapd.NCE, b.UUID, 300, "nfs://127.0.0.2//b"))
	r.wantLocations(t, b, "127.0.0.2:/b")
	r.wantLocations(t, a, "127.0.0.2:/a")

	r.wantFailure(t, resolver.FSN{UUID: a.UUID, NSDB: slapd.FreeName(t)}, resolver.ErrNoParams)
}

func TestDirectoriesAsPeopleFillThem(t *testing.T) {
	t.Parallel()
	s := slapd.Start(t, slapd.Config{
		Global: "objectclass ( 1.3.6.1.4.1.32473.1 NAME 'exampleSmbFsl' SUP fedfsFsl STRUCTURAL )",
	})
	good := map[string]string{
		"nfs://127.0.0.2//":               "127.0.0.2:/",
		"nfs://127.0.0.2/one/slash":       "127.0.0.2:/one/slash",
		"nfs://127.0.0.2//raw space":      "127.0.0.2:/raw space",
		"nfs://127.0.0.2//résumé":         "127.0.0.2:/résumé",
		"nfs://127.0.0.2//100%":           "127.0.0.2:/100%",
		"nfs://127.0.0.2//a%20b%3F":       "127.0.0.2:/a b?",
		"NFS://Bücher.Invalid//a":         "xn--bcher-kva.invalid:/a",
		"nfs://b%C3%BCcher.invalid//b":    "xn--bcher-kva.invalid:/b",
		"nfs://[::1]//v6":                 "[::1]:/v6",
		"nfs://[0:0:0:0:0:0:0:1]:2050//p": "nfs://[::1]:2050//p",
	}
	fsn := s.AddFileset(t, 300)
	var records, want, bad []string
	for uri, text := range good {
		records, want = append(records, slapd.FSLLDIF(s.NCE, fsn.UUID, uuid.New(), uri)), append(want, text)
	}
	addBad := func(uri string, lines ...string) {
		id := uuid.New()
		records = append(records, slapd.FSLLDIF(s.NCE, fsn.UUID, id, uri, lines...))
		bad = append(bad, slapd.FSLDN(s.NCE, fsn.UUID, id))
	}
	for _, uri := range []string{
		"nfs://127.0.0.2//a?b", "nfs://127.0.0.2//a%2Fb", "nfs://127.0.0.2//a/../b", "nfs://127.0.0.2//5%%20",
		"nfs://host:*", "smb://127.0.0.2/share", "nfs:////a",
	} {
		addBad(uri)
	}
	addBad("nfs://127.0.0.2//rank", "fedfsNfsReadRank: 256")
	addBad("nfs://127.0.0.2//parent", "fedfsFsnUuid: "+uuid.NewString())
	addBad("nfs://127.0.0.2//note", "fedfsAnnotation: no quotes") // only the annotation is lost
	want = append(want, "127.0.0.2:/note", "127.0.0.2:/upper")
	upper := slapd.FSLLDIF(s.NCE, fsn.UUID, uuid.New(), "", "fedfsNfsURI: URI")
	records = append(records, strings.Replace(strings.ToUpper(upper), ": URI", ": nfs://127.0.0.2//upper", 1))
	smb := uuid.New()
	bad = append(bad, slapd.FSLDN(s.NCE, fsn.UUID, smb))
	s.Load(t, append(records, fmt.Sprintf("dn: %s\nobjectClass: exampleSmbFsl\nfedfsFslUuid: %s\nfedfsFsnUuid: %s\n",
		bad[len(bad)-1], smb, fsn.UUID))...)

	r := newRig(t, s)
	r.wantLocations(t, fsn, want...)
	for _, dn := range bad {
		if r.logs.FilterField(zap.String("dn", dn)).FilterFieldKey("cause").Len() != 1 {
			t.Errorf("no one log line for %s", dn)
		}
	}
	if r.logs.Len() != len(bad) {
		t.Errorf("%d log lines, want %d: %v", r.logs.Len(), len(bad), r.logs.All())
	}

	r.wantFailure(t, s.AddFileset(t, 300, "nfs://host:*"), resolver.ErrResponse)
	negative := resolver.FSN{UUID: uuid.New(), NSDB: s.Name}
	s.Load(t, strings.Replace(slapd.FilesetLDIF(s.NCE, negative.UUID, 7, "nfs://127.0.0.2//a"), "TTL: 7", "TTL: -1", 1))
	r.wantFailure(t, negative, resolver.ErrResponse)
}

func manyURIs(n int) (uris []string) {
	for i := range n {
		uris = append(uris, fmt.Sprint("nfs://127.0.0.2//", i))
	}
	return uris
}

func TestFSLLimit(t *testing.T) {
	t.Parallel()
	s := slapd.Start(t, slapd.Config{})
	r := newRig(t, s)
	if fileset, err := r.Resolve(t.Context(), s.AddFileset(t, 300, manyURIs(256)...)); err != nil || len(fileset.FSLs) != 256 {
		t.Fatal("256 FSLs:", err)
	}
	if e := r.wantFailure(t, s.AddFileset(t, 300, manyURIs(257)...), resolver.ErrResponse); !strings.Contains(e.Error(), "256") {
		t.Errorf("%q does not name the limit", e.Error())
	}
}

func TestSizeLimitIsNotTheWholeList(t *testing.T) {
	t.Parallel()
	s := slapd.Start(t, slapd.Config{Global: "sizelimit 3"})
	if e := newRig(t, s).wantFailure(t, s.AddFileset(t, 300, manyURIs(5)...), resolver.ErrLDAP); e.LDAPCode != 4 {
		t.Errorf("LDAP code %d, want 4", e.LDAPCode)
	}
}

func TestStartTLS(t *testing.T) {
	t.Parallel()
	secure := slapd.Start(t, slapd.Config{TLS: true})
	misnamed := slapd.Start(t, slapd.Config{TLS: true, CertificateName: "other.invalid"})
	plain := slapd.Start(t, slapd.Config{})
	r := newRig(t, secure, misnamed, plain)
	fsn := secure.AddFileset(t, 300, "nfs://127.0.0.2//a")
	r.wantLocations(t, fsn, "127.0.0.2:/a")

	// Each of these servers would answer in clear text, and the first has a pooled connection.
	r.set(secure.Name, misnamed.Params())
	r.wantFailure(t, fsn, resolver.ErrAuth)
	r.set(secure.Name, resolver.NSDBParams{CA: []byte("not DER")})
	r.wantFailure(t, fsn, resolver.ErrAuth)
	r.wantFailure(t, misnamed.AddFileset(t, 300, "nfs://127.0.0.2//a"), resolver.ErrAuth)
	r.set(plain.Name, secure.Params())
	r.wantFailure(t, plain.AddFileset(t, 300, "nfs://127.0.0.2//a"), resolver.ErrAuth)

	r.set(secure.Name, resolver.NSDBParams{CA: append(misnamed.CA, secure.CA...)})
	r.wantLocations(t, fsn, "127.0.0.2:/a")
}
