package gss

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
)

const sampleProfile = `
# A comment
[libdefaults]
    dns_canonicalize_hostname = fallback
    default_ccache_name = "KEYRING:persistent:%{uid}"
    A.TEST = {
        default_ccache_name = nested
    }
[realms]
 A.TEST = {
  kdc = 127.0.0.1
  auth_to_local_names = {
    kdc = nested
  }
  ; kdc = commented
  kdc = [::1]:750
  kdc* = [::1]
 }
[domain_realm]
 .a.test = A.TEST
 odd.a.test = ODD.TEST
`

func TestProfile(t *testing.T) {
	dir := t.TempDir()
	for name, text := range map[string]string{
		"krb5.conf": "includedir " + dir + "/d\n", "d/site.conf": sampleProfile, "d/old.rpmsave": "[domain_realm]\n.a.test = OLD",
	} {
		path := filepath.Join(dir, name)
		if os.MkdirAll(filepath.Dir(path), 0o700) != nil || os.WriteFile(path, []byte(text), 0o600) != nil {
			t.Fatal("cannot write", path)
		}
	}
	p, err := readProfile(dir + "/krb5.conf")
	if err != nil || len(p[setting{"realms", "A.TEST", "kdc"}]) == 0 {
		t.Fatal(p, err)
	}
	got, err := p.kdcs(t.Context(), "A.TEST")
	got = append(got, p.option("default_ccache_name"), p.realmOf("x.y.a.test"), p.realmOf("odd.a.test"), p.realmOf("b.test"))
	want := []string{"127.0.0.1:88", "[::1]:750", "[::1]:88", "KEYRING:persistent:%{uid}", "A.TEST", "ODD.TEST", ""}
	if err != nil || !slices.Equal(got, want) {
		t.Errorf("got %q, %v; want %q", got, err, want)
	}
}

func FuzzProfile(f *testing.F) {
	f.Add(sampleProfile, "x.a.test")
	f.Add("}\n[\n= {\ninclude x", "..")
	f.Fuzz(func(t *testing.T, text, host string) {
		p := profile{}
		if err := p.parse(text, func(string) error { return nil }); err != nil || len(p.realmOf(host)) > len(text) {
			t.Error(p, err)
		}
	})
}

func TestNamesStayApart(t *testing.T) {
	for want, p := range map[string]principal{
		`alice/admin@A`:  {[]string{"alice", "admin"}, "A"},
		`alice\/admin@A`: {[]string{"alice/admin"}, "A"},
		`alice\@A\n@B`:   {[]string{"alice@A\n"}, "B"},
	} {
		if name, err := CanonicalName(want); p.String() != want || name != want || err != nil {
			t.Errorf("%s is written %s, and read as %s, %v", want, p, name, err)
		}
	}
	for _, text := range []string{"", "alice", "alice@", "@A", "a//b@A", "a@A@B", `a@A\`} {
		if name, err := CanonicalName(text); err == nil {
			t.Errorf("%q is read as %q", text, name)
		}
	}
}

func FuzzPrincipal(f *testing.F) {
	f.Add(`nfs/host@REALM`)
	f.Add(`a\/b\@\0\x@R/S`)
	f.Fuzz(func(t *testing.T, text string) {
		if p, err := parsePrincipal(text); err == nil {
			if again, err := parsePrincipal(p.String()); err != nil || !again.equal(p) {
				t.Errorf("%q comes back as %q, %v", p, again, err)
			}
		}
	})
}
