package mountopt_test

import (
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/mountopt"
)

var list = mountopt.MustParse

func TestParse(t *testing.T) {
	for text, want := range map[string]string{
		"":                          "",
		" nosuid, ro,,":             "ro,nosuid",
		"vers = 3":                  "vers=3",
		"ro,rw":                     "rw",
		"tcp,nfsvers=3":             "vers=3,proto=tcp",
		"v4.1,soft,hard":            "vers=4.1,hard",
		"minorversion=1,vers=4":     "vers=4.1",
		"acregmin=1,actimeo=5":      "actimeo=5",
		"actimeo=5,acregmin=1":      "actimeo=5,acregmin=1",
		"sec=krb5p:sys:krb5p":       "sec=krb5p:sys",
		"rsize=0x8000":              "rsize=32768",
		strings.Repeat("ro, ", 256): "ro",
	} {
		if got, err := mountopt.Parse(text); err != nil || got.String() != want {
			t.Errorf("%q: got %q, %v; want %q", text, got, err, want)
		}
	}
}

func TestRefusals(t *testing.T) {
	for text, want := range map[string]string{
		"nosiud":                          `did you mean "nosuid"`,
		"RO":                              `did you mean "ro"`,
		"ver=3":                           `did you mean "vers=3"`,
		"frobnicate":                      "nfs(5)",
		"ro nosuid":                       "commas separate",
		"ro=1":                            "takes no value",
		"vers":                            "one of the values",
		"vers=5":                          "4.2",
		"vers=3,minorversion=1":           "contradict",
		"port=65536":                      "0 to 65535",
		"sec=krb5:":                       "colons",
		"mounthost=-o":                    "host name",
		`context="a,suid"`:                "without quotes",
		"x-systemd.requires=evil":         "not allowed",
		"X-mount.mkdir":                   "not allowed",
		"helper=sh":                       "not allowed",
		"bind":                            "not allowed",
		"remount":                         "not allowed",
		"addr=192.0.2.1":                  "not allowed",
		"users":                           "not allowed",
		strings.Repeat("ro, ", 256) + " ": "limit is 1024",
	} {
		if got, err := mountopt.Parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %q, %v; want %q", text, got, err, want)
		}
	}
}

func TestCombining(t *testing.T) {
	for _, c := range []struct{ far, near, with, trust string }{
		{"", "", "", "nosuid,nodev"},
		{"", "suid,dev", "suid,dev", "nosuid,nodev"},
		{"suid,dev", "nodev", "suid,nodev", "suid,nodev"},
		{"ro,noexec", "rw,exec", "rw,exec", "ro,nosuid,nodev,noexec"},
		{"vers=4.1,soft,acdirmax=9", "vers=3,actimeo=1", "vers=3,soft,actimeo=1", "nosuid,nodev,vers=3,soft,actimeo=1"},
		{"sec=krb5i", "sec=krb5", "sec=krb5", "nosuid,nodev,sec=krb5i"},
		{"sec=krb5", "sec=sys:krb5p", "sec=sys:krb5p", "nosuid,nodev,sec=krb5p"},
		{"sec=krb5p:krb5", "sec=krb5i", "sec=krb5i", "nosuid,nodev,sec=krb5i"},
		{"xprtsec=tls", "xprtsec=none", "xprtsec=none", "nosuid,nodev,xprtsec=tls"},
		{"xprtsec=tls,sec=krb5", "xprtsec=mtls", "sec=krb5,xprtsec=mtls", "nosuid,nodev,sec=krb5,xprtsec=mtls"},
	} {
		far, near := list(c.far), list(c.near)
		if got := far.With(near).String(); got != c.with {
			t.Errorf("%q with %q: got %q, want %q", far, near, got, c.with)
		}
		if got := mountopt.Trust(far, near).String(); got != c.trust {
			t.Errorf("%q trusting %q: got %q, want %q", far, near, got, c.trust)
		}
	}
}

func TestNotByReferral(t *testing.T) {
	if got := list("rw,hard,intr,tcp,nosuid,vers=3,port=2049").NotByReferral(); got != list("nosuid,vers=3") {
		t.Errorf("got %q", got)
	}
}

func FuzzParse(f *testing.F) {
	f.Add("ro,nfsvers=4,minorversion=1,sec=krb5:sys,clientaddr=::1,actimeo=3,mounthost=a.example")
	f.Fuzz(func(t *testing.T, text string) {
		l, err := mountopt.Parse(text)
		if err != nil {
			return
		}
		if again, err := mountopt.Parse(l.String()); err != nil || again != l || strings.ContainsAny(l.String(), " \t\n\"'\\$") {
			t.Errorf("%q became %q, and then %q, %v", text, l, again, err)
		}
	})
}

func TestKnown(t *testing.T) {
	if got := mountopt.Known("nosuid,future=1,vers=5,ro"); got != list("ro,nosuid") {
		t.Errorf("got %q", got)
	}
}
