package tlscert

import "testing"

func TestParseTLSHD(t *testing.T) {
	got := parseTLSHD("[debug]\nx509.certificate=/no\n[authenticate.client]\r\n x509.truststore= /a=b c \r\n#x509.certificate= /no\n" +
		"x509.private_key=/key\n[authenticate.server]\nx509.truststore=/no")
	if want := (Files{CA: "/a=b c", Key: "/key"}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}
