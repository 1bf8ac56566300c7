package ldapconn

import (
	"errors"
	"net"
	"net/url"
	"reflect"
	"strings"
	"testing"
)

var goodURLs = map[string]URL{
	"ldap://":                     {},
	"ldap:///o=x":                 {DN: "o=x"},
	"LDAP://h.invalid:1389":       {Authority: "h.invalid:1389"},
	"ldap://[::1]/o=a%20b,c=US":   {Authority: "[::1]", DN: "o=a b,c=US"},
	"ldap://h/o=raw é":            {Authority: "h", DN: "o=raw é"},
	"ldap://h/o=What%3f?mail?ONE": {Authority: "h", DN: "o=What?", Scope: new(One)},
	"ldap://h/o=a%5C2Cb??base":    {Authority: "h", DN: `o=a\2Cb`, Scope: new(Base)},
	"ldap://h/??sub?(o=%5c00)":    {Authority: "h", Scope: new(Subtree), Filter: `(o=\00)`},
	"ldap://h/o=a+ou=b????e=1,f":  {Authority: "h", DN: "o=a+ou=b"},
}

var badURLs = []string{
	"", "h/o=x", "ldapi://%2Ftmp/", "cldap://h/", "ldap://h?x", "ldap://h/no-dn", "ldap://h/o=%zz",
	"ldap://h/o=%00", "ldap://h/??children", "ldap://h/???(o=x", "ldap://h/????e,!bindname=o", "ldap://h/?????",
	"ldap://h/o=" + strings.Repeat("x", maxURLBytes),
}

func TestParseURL(t *testing.T) {
	for text, want := range goodURLs {
		if got, err := ParseURL(text); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q gives %+v, %v; want %+v", text, got, err, want)
		}
	}
	for _, text := range badURLs {
		if got, err := ParseURL(text); err == nil {
			t.Errorf("%q gives %+v", text, got)
		}
	}
}

// FuzzParseURL checks that what is read survives being written out again.
func FuzzParseURL(f *testing.F) {
	for text := range goodURLs {
		f.Add(text)
	}
	for _, text := range badURLs {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		u, err := ParseURL(text)
		if err != nil {
			return
		}
		scope := ""
		if u.Scope != nil {
			scope = []string{"base", "one", "sub"}[*u.Scope]
		}
		text = "ldap://" + url.PathEscape(u.Authority) + "/" + url.PathEscape(u.DN) + "??" + scope + "?" + url.PathEscape(u.Filter)
		if again, err := ParseURL(text); len(text) <= maxURLBytes && (err != nil || !reflect.DeepEqual(again, u)) {
			t.Errorf("%q gives %+v, %v; want %+v", text, again, err, u)
		}
	})
}

// distant is a pipe that claims to lead off this machine.
type distant struct{ net.Conn }

func (distant) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.IPv4(192, 0, 2, 1)} }

func TestPasswordStaysOffTheNetworkUnlessAllowed(t *testing.T) {
	for _, allowed := range []bool{false, true} {
		near, far := net.Pipe()
		received := make(chan string)
		go func() {
			request, _ := readMessage(far, nil)
			_, _ = far.Write([]byte(message(tlv(0x61, "\x0a\x01\x00\x04\x00\x04\x00"))))
			received <- string(request)
		}()
		conn, err := Open(t.Context(), distant{near}, Security{})
		if err != nil {
			t.Fatal(err)
		}
		err = conn.Bind(t.Context(), "cn=admin", "secret", allowed)
		conn.Close()
		if sent := strings.Contains(<-received, "secret"); sent != allowed || errors.Is(err, ErrClearText) == allowed {
			t.Errorf("allowed: %v, sent: %v, error: %v", allowed, sent, err)
		}
	}
}
