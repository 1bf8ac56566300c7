package rpcsecgss

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/kdc"
	"github.com/fedgate/fedgate/internal/lab/tirpc"
	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// RFC 7533 2.
const createJunction, deleteJunction, lookupJunction = 1, 2, 3

func TestAgainstLibtirpc(t *testing.T) {
	programs := tirpc.Build(t)
	for _, keyType := range []string{
		"aes128-cts-hmac-sha1-96", "aes256-cts-hmac-sha1-96", "aes128-cts-hmac-sha256-128", "aes256-cts-hmac-sha384-192",
	} {
		t.Run(keyType, func(t *testing.T) {
			k := kdc.Start(t, kdc.Config{EncryptionTypes: []string{keyType}})
			keytab, cache, own := k.Keytab(t, service), k.Login(t, "alice"), k.Keytab(t, "alice", "bob")
			for _, flavor := range []string{"sys", "krb5", "krb5i", "krb5p"} {
				t.Run(flavor, func(t *testing.T) {
					for _, creds := range []gss.Credentials{{Cache: cache}, {Keytab: own, Principal: "alice"}} {
						creds.Config = k.ConfigFile
						callTheirServer(t, programs, k, keytab, creds, flavor)
					}
					serveTheirClient(t, programs, k.Env(k.Login(t, "alice")), keytab, flavor)
				})
			}
		})
	}
}

// junctionArgs returns the path /name and the FSN of tirpc.FSN, in XDR.
func junctionArgs(name string) (path, fsn []byte) {
	var e xdr.Encoder
	e.Uint32(1)
	e.Uint32(1)
	e.Text(name)
	split := e.Len()
	e.Raw("\x00\x01\x02\x03\x04\x05\x06\x07\x08\x09\x0a\x0b\x0c\x0d\x0e\x0f")
	e.Uint32(389)
	e.Text("localhost")
	return e.Bytes()[:split:split], e.Bytes()[split:]
}

func callTheirServer(t *testing.T, programs tirpc.Programs, k *kdc.KDC, keytab string, creds gss.Credentials, flavor string) {
	server, port := programs.Serve(t, k.Env(""), keytab)
	ctx, cancel := context.WithTimeout(t.Context(), lab.Patience)
	defer cancel()
	rpc, err := oncrpc.Dial(ctx, "127.0.0.1:"+port, oncrpc.ClientConfig{Program: program, Version: 1, Auth: oncrpc.AuthSys{}})
	must(t, err)
	defer rpc.Close()
	call, who := rpc.Call, flavor
	if protection, ok := ParseFlavor(flavor); ok {
		c := connect(t, rpc, creds, protection)
		defer c.Close()
		call, who = c.Call, flavor+" alice@"+kdc.Realm
	}
	// These lengths end the ciphertext at each place in a block that XDR allows.
	for _, name := range []string{"a", "abcde", "abcdefghi", "abcdefghijklm"} {
		path, fsn := junctionArgs(name)
		for _, step := range []struct {
			proc       uint32
			args, want []byte
		}{
			{createJunction, slices.Concat(path, fsn), word(0)},
			{lookupJunction, slices.Concat(path, word(0)), slices.Concat(word(0), fsn, word(0))},
			{deleteJunction, path, word(0)},
		} {
			if got, err := call(ctx, step.proc, step.args); err != nil || !bytes.Equal(got, step.want) {
				t.Fatalf("procedure %d: %x, %v; want %x", step.proc, got, err, step.want)
			}
		}
		server.Await(t, regexp.QuoteMeta(fmt.Sprintf("1 /%s %s %s\n", name, tirpc.FSN, who)))
	}
}

func serveTheirClient(t *testing.T, programs tirpc.Programs, env []string, keytab, flavor string) {
	auth, err := NewServer(ServerConfig{Keytab: keytab, Service: "fedfs-admin"})
	must(t, err)
	path, fsn := junctionArgs("x")
	want := oncrpc.Principal{Flavor: oncrpc.FlavorSys, UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())}
	protection, kerberos := ParseFlavor(flavor)
	if kerberos {
		want = oncrpc.Principal{Flavor: oncrpc.FlavorGSS, Name: "alice@" + kdc.Realm}
	}
	handler := oncrpc.HandlerFunc(func(c *oncrpc.Call) error {
		if c.Principal() != want || c.Protection() != protection || !bytes.HasPrefix(c.Args.Rest(), path) {
			t.Errorf("%+v with protection %d sends %x", c.Principal(), c.Protection(), c.Args.Rest())
		}
		if c.Reply.Uint32(0); c.Proc == lookupJunction {
			c.Reply.Fixed(slices.Concat(fsn, word(0)))
		}
		return nil
	})
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	serveRPC(t, l, auth, handler)
	got := programs.Call(t, env, l.Addr().String(), flavor, "x", "create", "lookup", "delete")
	if want := "create 0\nlookup 0 " + tirpc.FSN + "\ndelete 0\n"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	if stats := auth.Stats(); stats != (Stats{}) {
		t.Errorf("after the client destroyed its context: %+v", stats)
	}
}

func TestKeyChangedAtTheKDC(t *testing.T) {
	k := kdc.Start(t, kdc.Config{})
	keytab := k.Keytab(t, service)
	s, creds := serve(t, ServerConfig{Keytab: keytab}), gss.Credentials{Config: k.ConfigFile, Cache: k.Login(t, "alice")}
	old := s.client(t, creds, oncrpc.Privacy)

	k.Admin(t, "cpw -randkey "+service)
	_, err := NewClient(t.Context(), s.dial(t, "127.0.0.1"), ClientConfig{Credentials: creds, Service: service})
	wantError(t, err, "keytab lacks the ticket's key")
	must(t, os.Rename(k.Keytab(t, service), keytab))
	wantCaller(t, s.client(t, creds, oncrpc.Privacy), "alice@"+kdc.Realm, oncrpc.Privacy)
	wantCaller(t, old, "alice@"+kdc.Realm, oncrpc.Privacy)
}

func TestOtherRealm(t *testing.T) {
	home, away := kdc.Start(t, kdc.Config{Realm: "HOME.TEST"}), kdc.Start(t, kdc.Config{})
	for _, k := range []*kdc.KDC{home, away} {
		k.Admin(t, "addprinc -pw shared krbtgt/"+away.Realm+"@"+home.Realm)
	}
	s := serve(t, ServerConfig{Keytab: away.Keytab(t, service)})
	mapping := t.TempDir() + "/krb5.conf"
	must(t, os.WriteFile(mapping, []byte("include "+away.ConfigFile+"\n[domain_realm]\nlocalhost = "+away.Realm), 0o600))
	creds := gss.Credentials{Config: home.ConfigFile + ":" + mapping, Cache: home.Login(t, "alice")}
	wantCaller(t, s.client(t, creds, oncrpc.Integrity), "alice@HOME.TEST", oncrpc.Integrity)
}

func TestKDCRefusalsAreExplained(t *testing.T) {
	k := kdc.Start(t, kdc.Config{})
	stale, gone, cache := k.Keytab(t, "bob"), k.Keytab(t, "carol"), k.Login(t, "alice")
	k.Admin(t, "cpw -randkey bob", "delprinc -force carol")
	for want, creds := range map[string]gss.Credentials{
		"does not know that service": {Cache: cache},
		"update the keytab":          {Keytab: stale},
		"does not know the client":   {Keytab: gone},
	} {
		creds.Config = k.ConfigFile
		_, err := gss.Initiate(t.Context(), creds, service)
		if _, ok := errors.AsType[*gss.Error](err); !ok || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
