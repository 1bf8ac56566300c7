package gss_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/rpc/gss/gsstest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func write(t *testing.T, dir, name, content string) string {
	t.Helper()
	must(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
	return filepath.Join(dir, name)
}

func TestWhereCredentialsComeFrom(t *testing.T) {
	dir := t.TempDir()
	good := gsstest.Ticket{Client: "alice", Service: serviceKey}.Credentials(t).Cache
	content, err := os.ReadFile(good)
	must(t, err)
	write(t, dir, fmt.Sprint("tkt", os.Getuid()), string(content))
	write(t, dir, "primary", fmt.Sprintln("tkt"+fmt.Sprint(os.Getuid())))
	t.Setenv("KRB5_CONFIG", dir+"/missing:"+write(t, dir, "krb5.conf",
		"[libdefaults]\ndns_lookup_kdc = false\ndefault_ccache_name = FILE:"+dir+"/tkt%{uid}\n"))
	two := gsstest.Keytab(t, gsstest.Key{Principal: "alice"}, gsstest.Key{Principal: "bob"})
	for _, tc := range []struct {
		variable string
		creds    gss.Credentials
		want     string // in the error, if there is to be one
	}{
		{},
		{variable: good},
		{variable: "FILE:" + good},
		{variable: "DIR:" + dir},
		{variable: "DIR::" + good},
		{variable: "KCM:", creds: gss.Credentials{Cache: good, Principal: "alice"}},
		{variable: "MEMORY:x", want: "can be read; set KRB5CCNAME"},
		{variable: dir + "/missing", want: "no tickets in"},
		{variable: write(t, dir, "cut", string(content[:len(content)/2])), want: "is damaged"},
		{creds: gss.Credentials{Principal: "bob"}, want: "run kinit bob"},
		{creds: gsstest.Ticket{Client: "alice", Service: serviceKey, Life: -time.Second}.Credentials(t), want: "have expired"},
		{creds: gsstest.Ticket{Client: "alice", Service: gsstest.Key{Principal: "nfs/other"}}.Credentials(t), want: "no ticket-granting ticket"},
		{creds: gss.Credentials{Keytab: two}, want: "name the principal"},
		{creds: gss.Credentials{Keytab: two, Principal: "alice@OTHER.TEST"}, want: "no AES key for alice@OTHER.TEST"},
		{creds: gss.Credentials{Keytab: two, Principal: "bob"}, want: "names no KDC"},
		{creds: gss.Credentials{Keytab: gsstest.Keytab(t, gsstest.Key{Principal: "old", Type: rc4})}, want: "no AES key"},
		{creds: gss.Credentials{Config: write(t, dir, "loop", "include "+dir+"/loop")}, want: "nested more than"},
	} {
		t.Setenv("KRB5CCNAME", tc.variable)
		_, err := gss.Initiate(t.Context(), tc.creds, gss.HostService("nfs", "LocalHost."))
		if (err == nil) != (tc.want == "") || err != nil && !strings.Contains(err.Error(), tc.want) {
			t.Errorf("%q, %+v: got %v, want %q", tc.variable, tc.creds, err, tc.want)
		}
	}
}

func TestBadKDC(t *testing.T) {
	for answer, want := range map[string]string{"": "context canceled", "\xff\xff\xff\xff": "a reply of over", "\x00\x00\x00\x01k": "malformed"} {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		must(t, err)
		ctx, cancel := context.WithCancel(t.Context())
		done := make(chan error)
		go func() {
			conn, err := l.Accept()
			if err == nil {
				if _, err = io.WriteString(conn, answer); answer == "" {
					cancel()
				}
				_, _ = io.Copy(io.Discard, conn) // until the client hangs up, in whatever way
				err = errors.Join(err, conn.Close())
			}
			done <- errors.Join(err, l.Close())
		}()
		_, err = gss.Initiate(ctx, gss.Credentials{
			Keytab: gsstest.Keytab(t, gsstest.Key{Principal: "alice"}),
			Config: write(t, t.TempDir(), "krb5.conf", fmt.Sprintf("[realms]\n%s = {\nkdc = %s\n}", gsstest.Realm, l.Addr())),
		}, serviceKey.Principal)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", answer, err, want)
		}
		cancel()
		must(t, <-done)
	}
}
