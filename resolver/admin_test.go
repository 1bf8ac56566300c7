package resolver_test

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/lab/slapd"
	"github.com/fedgate/fedgate/resolver"
)

func adminConfig(s *slapd.Server, nce string) resolver.AdminConfig {
	return resolver.AdminConfig{
		NSDB: s.Name, Params: newRegistry(s).get, BindDN: s.AdminDN, Password: slapd.Password, NCE: nce, Timeout: patience,
	}
}

func newAdmin(t testing.TB, cfg resolver.AdminConfig) *resolver.Admin {
	t.Helper()
	a, err := resolver.NewAdmin(t.Context(), cfg)
	must(t, err)
	t.Cleanup(a.Close)
	return a
}

func anonymous(cfg resolver.AdminConfig) resolver.AdminConfig {
	cfg.BindDN, cfg.Password = "", ""
	return cfg
}

func wantCause(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("error is %v, want %v", err, want)
	}
}

// failureOf drops the result of a call that should fail.
func failureOf[T any](_ T, err error) error { return err }

func sortedLines(text string) []string {
	return slices.Sorted(strings.SplitSeq(strings.TrimSpace(text), "\n"))
}

func TestAdminWritesTheRFCsExample(t *testing.T) {
	t.Parallel()
	s := slapd.Start(t, slapd.Config{TLS: true})
	a, fsl := newAdmin(t, adminConfig(s, "")), exampleFSL(t)
	created, err := a.CreateFSN(t.Context(), exampleFSN, resolver.Fileset{TTL: 300, FSLs: []resolver.FSL{fsl}})
	must(t, err)
	want := slapd.FSNLDIF(s.NCE, exampleFSN, 300) + "\n" +
		slapd.FSLLDIF(s.NCE, exampleFSN, fsl.UUID, "", append([]string{"fedfsNfsURI: " + exampleURI}, exampleLines...)...)
	if got := s.Search(t, "-b", slapd.FSNDN(s.NCE, exampleFSN)); !slices.Equal(sortedLines(got), sortedLines(want)) {
		t.Errorf("ldapsearch shows:\n%s\nwant:\n%s", got, want)
	}
	if read, err := a.FSN(t.Context(), exampleFSN); err != nil || !reflect.DeepEqual(read, created) {
		t.Errorf("read %+v, %v; want %+v", read, err, created)
	}
	wantCause(t, failureOf(a.CreateFSN(t.Context(), exampleFSN, resolver.Fileset{})), resolver.ErrExists)
	wantCause(t, failureOf(a.CreateFSL(t.Context(), exampleFSN, fsl)), resolver.ErrExists)
}

func TestAdminLifeCycle(t *testing.T) {
	t.Parallel()
	s := slapd.Start(t, slapd.Config{})
	a, r, ctx := newAdmin(t, adminConfig(s, "")), newRig(t, s), t.Context()
	record, err := a.CreateFSN(ctx, uuid.Nil, resolver.Fileset{TTL: 60})
	must(t, err)
	id := record.FSN.UUID
	fsl, err := a.CreateFSL(ctx, id, resolver.FSL{Location: location(t, "[::1]:/a b/é?#%"), Info: resolver.DefaultInfo()})
	must(t, err)
	if id.Version() != 4 || fsl.UUID.Version() != 4 {
		t.Errorf("UUIDs are %v and %v", id, fsl.UUID)
	}
	r.wantLocations(t, record.FSN, "[::1]:/a b/é?#%")

	notes := &resolver.Notes{
		Annotations: []resolver.Annotation{{Key: `a "b"`, Value: `c\ = (é*)`}}, Descriptions: []string{"one", "two\nlines"},
	}
	must(t, a.UpdateFSN(ctx, id, func(f *resolver.Fileset) error { f.TTL, f.Notes = 0, notes; return nil }))
	fsl, err = a.UpdateFSL(ctx, id, fsl.UUID, func(f *resolver.FSL) error {
		// Another administrator is at work on the same entry.
		s.Load(t, "dn: "+slapd.FSLDN(s.NCE, id, f.UUID)+"\nchangetype: modify\nreplace: fedfsNfsWriteRank\nfedfsNfsWriteRank: 3")
		f.ReadRank, f.Going, f.Notes = 10, true, notes
		return nil
	})
	must(t, err)
	fsl.WriteRank = 3
	want := &resolver.Fileset{FSLs: []resolver.FSL{fsl}, Notes: notes}
	if got, err := r.Refresh(ctx, record.FSN); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v; want %+v", got, err, want)
	}

	s.Restart(t) // the new connection has to bind again
	must(t, a.UpdateFSN(ctx, id, func(f *resolver.Fileset) error { f.Notes = nil; return nil }))
	if record, err := a.FSN(ctx, id); err != nil || record.Notes != nil {
		t.Errorf("got %+v, %v", record, err)
	}
	wantCause(t, a.DeleteFSN(ctx, id), resolver.ErrHasFSLs)
	must(t, a.DeleteFSL(ctx, id, fsl.UUID))
	wantStatus(t, a.DeleteFSL(ctx, id, fsl.UUID), resolver.ErrNoFSL)
	wantStatus(t, failureOf(a.UpdateFSL(ctx, id, fsl.UUID, nil)), resolver.ErrNoFSL)
	must(t, a.DeleteFSN(ctx, id))
	wantStatus(t, a.DeleteFSN(ctx, id), resolver.ErrNoFSN)
	wantStatus(t, failureOf(a.CreateFSL(ctx, id, fsl)), resolver.ErrNoFSN)

	full := s.AddFileset(t, 300, manyURIs(255)...)
	must(t, failureOf(a.CreateFSL(ctx, full.UUID, resolver.FSL{Location: fsl.Location})))
	wantCause(t, failureOf(a.CreateFSL(ctx, full.UUID, fsl)), resolver.ErrInvalid)
	must(t, a.DeleteFileset(ctx, full.UUID))
	r.wantFailure(t, full, resolver.ErrNoFSN)
}

func TestAdminRepairsAnFSL(t *testing.T) {
	t.Parallel()
	s := slapd.Start(t, slapd.Config{})
	a, fsn, id := newAdmin(t, adminConfig(s, "")), s.AddFileset(t, 300), uuid.New()
	s.Load(t, slapd.FSLLDIF(s.NCE, fsn.UUID, id, "nfs://host:*", "fedfsNfsReadRank: 999", "fedfsAnnotation: loose text"))
	if record, err := a.FSN(t.Context(), fsn.UUID); err != nil || len(record.FSLs) != 0 || len(record.Skipped) != 1 {
		t.Errorf("got %+v, %v", record, err)
	}
	wantCause(t, failureOf(a.UpdateFSL(t.Context(), fsn.UUID, id, func(*resolver.FSL) error { return nil })), resolver.ErrInvalid)
	must(t, failureOf(a.UpdateFSL(t.Context(), fsn.UUID, id, func(f *resolver.FSL) error {
		f.Location, f.Notes = location(t, "127.0.0.2:/a"), &resolver.Notes{Annotations: []resolver.Annotation{{Key: "k"}}}
		return nil
	})))
	newRig(t, s).wantLocations(t, fsn, "127.0.0.2:/a")
	if got := s.Search(t, "-b", s.NCE); !strings.Contains(got, "loose text") {
		t.Errorf("the malformed annotation is gone:\n%s", got)
	}
}

func TestRefusedChangesLeaveNothing(t *testing.T) {
	t.Parallel()
	s := slapd.Start(t, slapd.Config{})
	a, before, fsl := newAdmin(t, adminConfig(s, "")), s.Search(t, "-b", slapd.Suffix), exampleFSL(t)
	for _, c := range []struct {
		fileset resolver.Fileset
		want    error
	}{
		{resolver.Fileset{FSLs: []resolver.FSL{fsl, fsl}}, resolver.ErrExists},
		{resolver.Fileset{FSLs: []resolver.FSL{fsl, {}}}, resolver.ErrInvalid},
		{resolver.Fileset{FSLs: slices.Repeat([]resolver.FSL{fsl}, 257)}, resolver.ErrInvalid},
		{resolver.Fileset{Notes: &resolver.Notes{Descriptions: []string{""}}}, resolver.ErrInvalid},
		{resolver.Fileset{Notes: &resolver.Notes{Annotations: []resolver.Annotation{{Key: "\x00"}}}}, resolver.ErrInvalid},
	} {
		wantCause(t, failureOf(a.CreateFSN(t.Context(), uuid.Nil, c.fileset)), c.want)
	}
	reader := newAdmin(t, anonymous(adminConfig(s, "")))
	wantStatus(t, failureOf(reader.CreateFSN(t.Context(), uuid.Nil, resolver.Fileset{})), resolver.ErrLDAP)
	astray := newAdmin(t, adminConfig(s, "ou=none,"+slapd.Suffix))
	wantStatus(t, failureOf(astray.CreateFSN(t.Context(), uuid.Nil, resolver.Fileset{})), resolver.ErrNoNCE)
	if after := s.Search(t, "-b", slapd.Suffix); after != before {
		t.Errorf("the directory is now:\n%s", after)
	}

	cfg := adminConfig(s, "")
	cfg.Password = "wrong"
	if e := wantStatus(t, failureOf(resolver.NewAdmin(t.Context(), cfg)), resolver.ErrAuth); e.LDAPCode != 49 {
		t.Errorf("LDAP code %d, want 49", e.LDAPCode)
	}
	cfg.Password = ""
	wantCause(t, failureOf(resolver.NewAdmin(t.Context(), cfg)), resolver.ErrInvalid)
}

func TestInitNCE(t *testing.T) {
	t.Parallel()
	initNCE := func(s *slapd.Server, dn string) error {
		a := newAdmin(t, adminConfig(s, dn))
		for _, want := range []bool{true, false} {
			if _, changed, err := a.InitNCE(t.Context()); err != nil {
				return err
			} else if changed != want {
				t.Errorf("%q: changed is %v, want %v", dn, changed, want)
			}
		}
		return nil
	}
	simple := slapd.Start(t, slapd.Config{NoNCE: true})
	simple.Delete(t, slapd.Suffix) // a new database has no root entry either
	must(t, initNCE(simple, ""))
	simple.NCE = slapd.NCE
	newRig(t, simple).wantLocations(t, simple.AddFileset(t, 300, "nfs://127.0.0.2//a"), "127.0.0.2:/a")

	bare := slapd.Start(t, slapd.Config{NoSchema: true})
	wantCause(t, initNCE(bare, ""), resolver.ErrNoSchema)
	if got := bare.Search(t, "-b", slapd.Suffix, "-s", "one"); got != "" {
		t.Errorf("left behind:\n%s", got)
	}

	const deep = `ou=fedfs,ou=corp\, it,` + slapd.Suffix
	s := slapd.Start(t, slapd.Config{Contexts: []string{slapd.Suffix, "o=fedfs", "ou=system"}, NoNCE: true})
	wantCause(t, initNCE(s, ""), resolver.ErrAmbiguous)
	wantCause(t, initNCE(s, "o=elsewhere"), resolver.ErrInvalid)
	wantCause(t, initNCE(s, "cn=fedfs,ou=system"), resolver.ErrInvalid)
	must(t, initNCE(s, "O=FedFS"))
	must(t, initNCE(s, deep))
	wantCause(t, initNCE(s, slapd.NCE), resolver.ErrExists)
	a := newAdmin(t, adminConfig(s, ""))
	if nces, err := a.NCEs(t.Context()); err != nil || len(nces) != 2 {
		t.Errorf("NCEs are %v, %v", nces, err)
	}
	wantCause(t, failureOf(a.CreateFSN(t.Context(), uuid.Nil, resolver.Fileset{})), resolver.ErrAmbiguous)
	must(t, failureOf(newAdmin(t, adminConfig(s, deep)).CreateFSN(t.Context(), exampleFSN, resolver.Fileset{})))
	wantCause(t, failureOf(newAdmin(t, adminConfig(s, "o=fedfs")).CreateFSN(t.Context(), exampleFSN, resolver.Fileset{})), resolver.ErrExists)
	must(t, a.DeleteFSN(t.Context(), exampleFSN))
}

// startFilled returns a server with n FSNs that each have the given locations.
func startFilled(t testing.TB, n int, global string, uris ...string) (*slapd.Server, []uuid.UUID) {
	var ldif strings.Builder
	ids := make([]uuid.UUID, n)
	for i := range ids {
		ids[i] = uuid.NewMD5(uuid.Nil, fmt.Append(nil, i))
		ldif.WriteString(slapd.FilesetLDIF(slapd.NCE, ids[i], 0, uris...))
	}
	return slapd.Start(t, slapd.Config{Preload: ldif.String(), Global: global}), ids
}

func list(t testing.TB, a *resolver.Admin) (ids []uuid.UUID, err error) {
	for record, err := range a.FSNs(t.Context()) {
		if err != nil {
			return ids, err
		}
		ids = append(ids, record.FSN.UUID)
	}
	return ids, nil
}

func wantList(t testing.TB, a *resolver.Admin, want ...uuid.UUID) {
	t.Helper()
	got, err := list(t, a)
	order := func(a, b uuid.UUID) int { return slices.Compare(a[:], b[:]) }
	slices.SortFunc(got, order)
	if slices.SortFunc(want, order); err != nil || !slices.Equal(got, want) {
		t.Errorf("listed %d FSNs, %v; want %d", len(got), err, len(want))
	}
}

func TestListPagesThrough100000(t *testing.T) {
	t.Parallel()
	s, ids := startFilled(t, 100000, "")
	a := newAdmin(t, adminConfig(s, ""))
	for _, err := range a.FSNs(t.Context()) {
		must(t, err)
		break
	}
	wantList(t, a, ids...)
}

func TestListGetsPastTheSizeLimit(t *testing.T) {
	t.Parallel()
	s, ids := startFilled(t, 1200, "")
	wantList(t, newAdmin(t, anonymous(adminConfig(s, ""))), ids...)
	s, ids = startFilled(t, 100, "sizelimit 3")
	wantList(t, newAdmin(t, anonymous(adminConfig(s, ""))), ids...)

	// Here no range matches anything, which must not pass for the end of the list.
	s, _ = startFilled(t, 5, "sizelimit 3\naccess to attrs=fedfsFsnUuid by * =r\naccess to * by * read")
	wantStatus(t, failureOf(list(t, newAdmin(t, anonymous(adminConfig(s, ""))))), resolver.ErrLDAP)
}

func TestAdminAndReferrals(t *testing.T) {
	t.Parallel()
	s, far := slapd.Start(t, slapd.Config{}), slapd.Start(t, slapd.Config{Global: "loglevel stats"})
	near, id := s.AddFileset(t, 300).UUID, far.AddFileset(t, 300, "nfs://127.0.0.2//a").UUID
	refer(t, s, id, fsnURL(far, id))
	cfg, params := adminConfig(s, ""), newRegistry(s, far)
	cfg.Params = params.get
	a := newAdmin(t, cfg)
	ids, err := list(t, a)
	if wantStatus(t, err, resolver.ErrNotFollowed); len(ids) != 1 {
		t.Errorf("listed %v", ids)
	}

	params.follow(s)
	wantList(t, a, near, id)
	if record, err := a.FSN(t.Context(), id); err != nil || len(record.FSLs) != 1 {
		t.Errorf("got %+v, %v", record, err)
	}
	wantTarget(t, wantStatus(t, a.DeleteFileset(t.Context(), id), resolver.ErrNotFollowed), s.Name, far.Name)
	far.Stop(t) // so that its log is complete
	if n := strings.Count(far.Log(), "method=128"); n != 1 {
		t.Errorf("%d binds at the target, want only that of the test's set-up:\n%s", n, far.Log())
	}
}
