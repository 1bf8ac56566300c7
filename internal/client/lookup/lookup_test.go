package lookup

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func source(t *testing.T, text string) Source {
	t.Helper()
	s, err := ParseSource(text)
	must(t, err)
	return s
}

func TestSources(t *testing.T) {
	most := strings.Repeat("a,", maxGateways-1) + "a:/"
	for text, want := range map[string]string{
		"GW1,[::1]:2050,b:2049:/p//a:/b/": "gw1,[::1]:2050,b:/p/a:/b", "Example.test": "example.test", "example.test/a": "example.test/a", most: most,
		"a," + most: "", "gw": "", "gw/a": "", "a,,b:/": "", ":/a": "", "-o:/a": "", "gw:/a/..": "", "GATEWAY:/a": "", "/a": "",
	} {
		if s, err := ParseSource(text); (err == nil) != (want != "") || err == nil && s.String() != want {
			t.Errorf("%q is %v, %v; want %q", text, s, err, want)
		}
	}
}

func TestFlavorsAreNoWeakerThanTheClientsOwn(t *testing.T) {
	for own, want := range map[string]string{
		"": "sys none krb5i krb5p krb5", "sec=krb5p:sys": "sys none krb5i krb5p krb5",
		"sec=krb5": "krb5i krb5p krb5", "sec=krb5p:krb5i": "krb5i krb5p", "sec=krb5p": "krb5p",
	} {
		if got := strings.Join(flavors(mountopt.MustParse(own)), " "); got != want {
			t.Errorf("%q tries %s, want %s", own, got, want)
		}
	}
}

func junction(host string) pathinfo.Answer {
	where, _ := fedfs.ParseLocation(host + ":/&")
	return pathinfo.Answer{Kind: pathinfo.Junction, Wildcard: strings.HasPrefix(host, "wild"), Locations: []pathinfo.Location{{Where: where}}}
}

func TestMemory(t *testing.T) {
	m, now := Memory(t.TempDir()), time.Now()
	note := func(path string, a pathinfo.Answer, parent *pathinfo.Answer) Result {
		now = now.Add(time.Second)
		r := Result{Answer: a, At: now, Parent: parent}
		must(t, m.Note(source(t, "a,b:"+path), r))
		return r
	}
	want := func(path, host string) {
		t.Helper()
		got := ""
		if r, ok := m.recall(source(t, "b,a:"+path)); ok {
			got = r.Locations[0].Where.Server.Host()
		}
		if got != host {
			t.Errorf("%s is remembered at %q, want %q", path, got, host)
		}
	}
	dir := func(wildcard, partial bool, name string) *pathinfo.Answer {
		return &pathinfo.Answer{Kind: pathinfo.Directory, Wildcard: wildcard, Partial: partial, Entries: []pathinfo.Entry{{Name: name}}}
	}

	note("/d/a", junction("one"), dir(false, false, "a"))
	want("/d/a", "one")
	if _, ok := m.recall(source(t, "other:/d/a")); ok {
		t.Error("another gateway's answer was used")
	}
	note("/d/b", junction("two"), dir(false, true, "b"))
	want("/d/a", "one") // a partial listing says nothing of it
	note("/d/b", junction("two"), dir(false, false, "b"))
	want("/d/a", "")
	note("/d", pathinfo.Answer{Kind: pathinfo.Missing}, nil)
	want("/d/b", "")

	must(t, m.Used(source(t, "a,b:/h/used"), note("/h/used", junction("wild1"), dir(true, true, "own"))))
	note("/h/typo", junction("wild2"), dir(true, true, "own"))
	want("/h/used", "wild2")
	want("/h/typo", "")
	note("/h/typo", junction("wild3"), dir(true, false, "own"))
	want("/h/never", "wild3")
	want("/h/own", "")
	want("/h/.hidden", "")
	note("/h/own", junction("one"), dir(false, false, "own"))
	want("/h/used", "")
}

func TestMemoryIsBounded(t *testing.T) {
	m, r := Memory(t.TempDir()), Result{Answer: junction("one")}
	for i := range maxRemembered - 1 {
		must(t, os.MkdirAll(fmt.Sprint(m.dir(source(t, "a:/")), "/", i), 0o755))
	}
	must(t, m.Note(source(t, "a:/last"), r))
	must(t, m.Note(source(t, "a:/last"), r))
	if err := m.Note(source(t, "a:/more"), r); err == nil || !strings.Contains(err.Error(), fmt.Sprint(maxRemembered)) {
		t.Errorf("one too many: %v", err)
	}
}
