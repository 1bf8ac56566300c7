package domainroot

import (
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/fedgate/fedgate/internal/fedfs"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestNames(t *testing.T) {
	longest := strings.Repeat(strings.Repeat("a", 57)+".", 4)[:231] + "b"
	for text, want := range map[string]string{
		"Example.TEST.": "example.test", "bücher.test": "xn--bcher-kva.test", longest: longest,
		longest + "b": "", "": "", "corp": "", ".hidden": "", ".Trash-1000": "", "127.0.0.1": "", "a..test": "", "*.test": "",
		"-o.test": "", "a b.test": "", "a.test\n": "", "a.test/..": "", "$HOME.test": "", "a&.test": "", "a;b.test": "", "a／b.test": "",
	} {
		if name, err := ParseName(text); name.String() != want || (err == nil) != (want != "") {
			t.Errorf("%q is %q, %v; want %q", text, name, err, want)
		}
	}
}

func FuzzName(f *testing.F) {
	f.Add("Bücher.test.")
	f.Fuzz(func(t *testing.T, text string) {
		name, err := ParseName(text)
		if err != nil {
			return
		}
		again, err := ParseName(name.String())
		if err != nil || again != name || name.Path().Len() != 2 || strings.ContainsAny(name.String(), " \t\n\"'\\$&;*,:()#") {
			t.Errorf("%q became %q, and then %q, %v", text, name, again, err)
		}
	})
}

func TestMapEntry(t *testing.T) {
	domain, _ := ParseName("example.test")
	server, _ := fedfs.ParseServer("gw.example.test")
	for text, want := range map[string]string{
		"":                    "-fstype=nfs4,port=2049,nosuid,nodev gw.example.test:/.domainroot/example.test",
		"suid,sec=krb5:krb5i": "-fstype=nfs4,port=2049,nodev,suid,sec=krb5:krb5i gw.example.test:/.domainroot/example.test",
	} {
		if options, err := ParseOptions(text); err != nil || MapEntry(domain, server, options) != want {
			t.Errorf("%q gives %q, %v", text, MapEntry(domain, server, options), err)
		}
	}
	for _, text := range []string{"ro", "soft,ro", "port=1", "fstype=bind", "a b", "a=$X", "-Dx=y", "a=&"} {
		if _, err := ParseOptions(text); err == nil {
			t.Errorf("%q was taken", text)
		}
	}
}
