package gss_test

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/kdc"
	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/rpc/gss/gsstest"
)

func TestKeytabFaults(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		version := func(n uint8) gsstest.Key { return gsstest.Key{Principal: serviceKey.Principal, Version: n} }
		path := gsstest.Keytab(t, version(2))
		a := acceptor(t, gss.AcceptorConfig{Keytab: path})
		show := func(key gsstest.Key) { _, _, _ = a.Accept(initiate(t, gsstest.Ticket{Service: key}).Token) }
		want := func(unreadable, lacking bool) {
			t.Helper()
			if f := a.State(); (f.Unreadable != "") != unreadable || (f.Lacking != "") != lacking {
				t.Errorf("got %+v", f)
			}
		}
		show(version(1)) // the client's fault
		show(gsstest.Key{Principal: "host/localhost"})
		want(false, false)

		show(version(3))
		show(version(2)) // old tickets go on working
		show(version(1))
		want(false, true)
		must(t, os.Truncate(path, 20))
		want(true, true)
		must(t, os.Rename(gsstest.Keytab(t, version(3)), path))
		want(false, false)

		show(gsstest.Key{Principal: "nfs/alias"})
		time.Sleep(15*time.Minute - time.Second)
		want(false, true)
		time.Sleep(time.Second)
		want(false, false)
	})
}

func TestCaselessRealms(t *testing.T) {
	for name, want := range map[string]string{
		"Alice/Admin@AD.TEST":  "alice/admin@AD.TEST",
		"Alice@MIT.TEST":       "Alice@MIT.TEST",
		"Alice@ad.test":        "Alice@ad.test",
		`A\@AD.TEST@MIT.TEST`:  `A\@AD.TEST@MIT.TEST`,
		"\u212aim\xff@AD.TEST": "\u212aim\xff@AD.TEST", // Kelvin's sign is no K
		"token:Deploy":         "token:Deploy",
	} {
		if got := (gss.CaselessRealms{"AD.TEST"}).Fold(name); got != want {
			t.Errorf("%q becomes %q", name, got)
		}
	}
}

func TestMachinePrincipal(t *testing.T) {
	keys := []gsstest.Key{{Principal: "alice"}}
	if got := gss.MachinePrincipal(gsstest.Keytab(t, keys...)); got != "" {
		t.Errorf("chose %s", got)
	}
	for _, better := range []string{"host/a", "nfs/a", "root/a", "A$"} {
		keys = append(keys, gsstest.Key{Principal: better})
		if got := gss.MachinePrincipal(gsstest.Keytab(t, keys...)); got != better+"@"+gsstest.Realm {
			t.Errorf("chose %s over %s", got, better)
		}
	}
}

func TestMemorySparesTheKDC(t *testing.T) {
	k := kdc.Start(t, kdc.Config{})
	k.Keytab(t, serviceKey.Principal)
	creds := gss.Credentials{Config: k.ConfigFile, Keytab: k.Keytab(t, "bob"), Memory: new(gss.Memory)}
	try := func(service string, works bool) {
		t.Helper()
		if _, err := gss.Initiate(t.Context(), creds, service); (err == nil) != works {
			t.Errorf("%s: %v", service, err)
		}
	}
	try(serviceKey.Principal, true)
	try("nfs/late", false)
	k.Admin(t, "cpw -randkey bob", "addprinc -randkey nfs/late", "addprinc -randkey nfs/new", "delprinc -force "+serviceKey.Principal)
	try(serviceKey.Principal, true)
	try("nfs/late", false)
	try("nfs/new", true)
	must(t, os.Rename(k.Keytab(t, "bob"), creds.Keytab))
	try(serviceKey.Principal, false)
	try("nfs/late", true)
}

func TestBadKCM(t *testing.T) {
	for answer, want := range map[string]string{
		"\xff\xff\xff\xff\x00\x00\x00\x00":                 "a reply of 4294967295 bytes",
		"\x00\x00\x00\x03\x00\x00\x00\x00":                 "a reply of 3 bytes",
		"\x00\x00\x00\x00\x00\x00\x00\x0d":                 "error 13",
		"\x00\x00\x00\x04\x00\x00\x00\x00\x00\x00\x00\x05": "error 5",
		"\x00\x00\x00\x09\x00\x00\x00\x00\x00\x00\x00\x00": "EOF",
	} {
		dir := lab.ShortTempDir(t)
		l, err := net.Listen("unix", dir+"/kcm")
		must(t, err)
		done := make(chan error)
		go func() {
			conn, err := l.Accept()
			if err == nil {
				_, err = io.WriteString(conn, answer)
				err = errors.Join(err, conn.(*net.UnixConn).CloseWrite())
				_, _ = io.Copy(io.Discard, conn) // until the client hangs up, in whatever way
				err = errors.Join(err, conn.Close())
			}
			done <- errors.Join(err, l.Close())
		}()
		config := write(t, dir, "krb5.conf", fmt.Sprintf("[libdefaults]\nkcm_socket = %s", l.Addr()))
		if _, err = gss.Initiate(t.Context(), gss.Credentials{Cache: "KCM:", Config: config}, serviceKey.Principal); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", answer, err, want)
		}
		must(t, <-done)
	}
}
