package manifest

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"reflect"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/fedfs"
)

func TestTrustAnchorsSurviveTheFile(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	want := fedfs.NSDBParams{FollowReferrals: true}
	for range 2 {
		public, private, err := ed25519.GenerateKey(nil)
		must(err)
		der, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{}, &x509.Certificate{}, public, private)
		must(err)
		want.CA = append(want.CA, der...)
	}
	name, _ := fedfs.ParseNSDBName("localhost")
	nsdb, err := NSDBOf(name, want)
	must(err)
	var text strings.Builder
	must((&Manifest{Version: Version, NSDBs: []NSDB{nsdb}}).Write(&text))
	if strings.Count(text.String(), "\n-----BEGIN CERTIFICATE-----\n") != 2 {
		t.Errorf("the certificates are not lines of the file:\n%s", &text)
	}
	m, _, err := Parse("f", text.String())
	must(err)
	if got, err := m.NSDBs[0].Params(); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
}
