//go:build linux

package admin

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/kdc"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/lab/tirpc"
	"github.com/fedgate/fedgate/internal/nfs/nfsclient"
	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/rpcsecgss"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

const (
	kerberosAdminService = "fedfs-admin/localhost"
	// tirpcUUID is that of tirpc.FSN.
	tirpcUUID = "00010203-0405-0607-0809-0a0b0c0d0e0f"
	// forgedRealm is as long as kdc.Realm, so that it can take its place in a ticket cache.
	forgedRealm = "ANOTHER.TEST"
)

// kerberosSite is a KDC and a gateway with the empty directory /j, where alice may make changes.
type kerberosSite struct {
	*lab.Gateway
	kdc         *kdc.KDC
	port, alice string // the admin RPC's port, and alice's tickets
}

func startKerberosSite(t *testing.T, args ...string) kerberosSite {
	k := kdc.Start(t, kdc.Config{})
	args = append(args, "--keytab", k.Keytab(t, kerberosAdminService, "nfs/localhost"), "--admin-principal", "alice@"+kdc.Realm)
	g := lab.StartGateway(t, lab.GatewayConfig{Args: args, Env: k.Env("")})
	g.Run(t, "mkdir", "/j")
	g.Run(t, "nsdb", "add", "localhost")
	return kerberosSite{g, k, g.Await(t, `admin=127\.0\.0\.1:(\d+)`)[1], k.Login(t, "alice")}
}

// runKerberosAdmin runs fedgate admin against a port of localhost.
func runKerberosAdmin(t *testing.T, env []string, port, sec string, args ...string) lab.Result {
	cmd := lab.Command(lab.Binary(t), append([]string{"admin", "--host", "localhost:" + port, "--sec", sec}, args...)...)
	cmd.Env = append(os.Environ(), env...)
	return lab.Try(t, cmd)
}

func TestLibtirpcCallsTheGateway(t *testing.T) {
	t.Parallel()
	programs, s := tirpc.Build(t), startKerberosSite(t, "--admin-local", "on")
	const worked = "create 0\nlookup 0 " + tirpc.FSN + "\ncreate 7\ndelete 0\nlookup 11\n"
	for flavor, want := range map[string]string{
		"sys": worked, "krb5i": worked, "krb5p": worked,
		"krb5": "create 1\nlookup 11\ncreate 1\ndelete 1\nlookup 11\n", // nothing protects its arguments
	} {
		got := programs.Call(t, s.kdc.Env(s.alice), "localhost:"+s.port, flavor, "j", "create", "lookup", "create", "delete", "lookup")
		if got != want {
			t.Errorf("%s: got\n%swant\n%s", flavor, got, want)
		}
	}
}

func TestAdminCallsLibtirpc(t *testing.T) {
	t.Parallel()
	k := kdc.Start(t, kdc.Config{})
	server, port := tirpc.Build(t).Serve(t, k.Env(""), k.Keytab(t, kerberosAdminService))
	env, keytab := k.Env(k.Login(t, "alice")), k.Keytab(t, "bob")
	for _, sec := range []string{"sys", "krb5", "krb5i", "krb5p"} {
		run := func(args ...string) string {
			t.Helper()
			result := runKerberosAdmin(t, env, port, sec, args...)
			if result.Status != 0 {
				t.Fatalf("%s %v: %v", sec, args, result)
			}
			return result.Stdout
		}
		run("create-junction", "/a/b", "--fsn", tirpcUUID, "--nsdb", "localhost:389")
		if got := run("lookup-junction", "/a/b"); !strings.Contains(got, tirpcUUID) {
			t.Errorf("%s: looked up %q", sec, got)
		}
		want := "1 /a/b " + tirpc.FSN + " sys\n3 /a/b sys\n2 /a/b sys\n"
		if sec == "sys" {
			run("delete-junction", "/a/b")
		} else {
			run("delete-junction", "/a/b", "--keytab", keytab)
			want = strings.Replace(want, "sys", sec+" alice@"+kdc.Realm, 2)
			want = strings.Replace(want, "sys", sec+" bob@"+kdc.Realm, 1)
		}
		server.Await(t, regexp.QuoteMeta(want))
	}
}

// tappedConn keeps, and can alter, the RPC messages that are written to it.
type tappedConn struct {
	net.Conn
	sent  [][]byte
	alter func(message []byte)
}

func (c *tappedConn) Write(p []byte) (int, error) {
	if p = slices.Clone(p); len(p) > 4 { // not a record mark
		if c.alter != nil {
			c.alter(p)
		}
		c.sent = append(c.sent, p)
	}
	return c.Conn.Write(p)
}

// resend sends a message on a new connection, and returns all that comes back.
func (c *tappedConn) resend(t *testing.T, message []byte) []byte {
	conn, err := net.Dial("tcp", c.RemoteAddr().String())
	lab.Must(t, err)
	defer conn.Close()
	lab.Must(t, conn.SetDeadline(time.Now().Add(lab.Patience)))
	_, err = conn.Write(append(binary.BigEndian.AppendUint32(nil, 1<<31|uint32(len(message))), message...))
	lab.Must(t, errors.Join(err, conn.(*net.TCPConn).CloseWrite()))
	reply, err := io.ReadAll(conn)
	lab.Must(t, err)
	return reply
}

func TestKerberosForgeriesChangeNothing(t *testing.T) {
	t.Parallel()
	s := startKerberosSite(t, "--admin-principal", "mallory@"+forgedRealm)
	s.Run(t, "mkdir", "/k")
	before := s.Run(t, "ls", "-R")
	unchanged := func(t *testing.T) {
		t.Helper()
		if now := s.Run(t, "ls", "-R"); now != before {
			t.Errorf("the namespace is now\n%s", now)
		}
	}
	refused := func(name, cache, sec, want string, more ...string) {
		t.Run(name, func(t *testing.T) {
			args := append([]string{"create-junction", "/j", "--fsn", tirpcUUID, "--nsdb", "localhost"}, more...)
			if r := runKerberosAdmin(t, s.kdc.Env(cache), s.port, sec, args...); r.Status != 1 || !strings.Contains(r.Stderr, want) {
				t.Errorf("got %v, want %q", r, want)
			}
			unchanged(t)
		})
	}
	mallory := s.kdc.Login(t, "mallory")
	refused("wrong principal", mallory, "krb5p", "FEDFS_ERR_ACCESS")
	refused("root without Kerberos", "", "sys", "FEDFS_ERR_ACCESS")
	refused("ticket for NFS", s.alice, "krb5i", "for another service", "--service", "nfs/localhost")

	// The client writes the authenticator from its cache, which is its own to edit.
	lab.Output(t, s.kdc.Command("kvno", "-c", mallory, kerberosAdminService))
	cache, err := os.ReadFile(mallory)
	lab.Must(t, err)
	const name = "\x00\x00\x00\x07mallory"
	lab.Must(t, os.WriteFile(mallory, bytes.ReplaceAll(cache, []byte(kdc.Realm+name), []byte(forgedRealm+name)), 0o600))
	refused("forged realm", mallory, "krb5i", "KRB_AP_ERR_BADMATCH")

	for _, sec := range []string{"krb5i", "krb5p"} {
		t.Run("altered and replayed with "+sec, func(t *testing.T) {
			alterAndReplay(t, s, sec, func() bool { return s.Run(t, "ls", "-R") != before })
			unchanged(t)
		})
	}
}

func alterAndReplay(t *testing.T, s kerberosSite, sec string, changed func() bool) {
	ctx, cancel := context.WithTimeout(t.Context(), lab.Patience)
	defer cancel()
	conn, err := net.Dial("tcp", "127.0.0.1:"+s.port)
	lab.Must(t, err)
	tap := &tappedConn{Conn: conn}
	protection, _ := rpcsecgss.ParseFlavor(sec)
	c, err := rpcsecgss.NewClient(ctx, oncrpc.NewClient(tap, oncrpc.ClientConfig{Program: 100418, Version: 1}), rpcsecgss.ClientConfig{
		Credentials: gss.Credentials{Config: s.kdc.ConfigFile, Cache: s.alice}, Service: kerberosAdminService, Protection: protection,
	})
	lab.Must(t, err)
	defer c.Close()

	const create, remove = 1, 2
	path := []byte("\x00\x00\x00\x01\x00\x00\x00\x01\x00\x00\x00\x01j\x00\x00\x00")
	var args xdr.Encoder
	args.Fixed(path)
	args.Raw("sixteen byte id.")
	args.Uint32(389)
	args.Text("localhost")
	succeed := func(proc uint32, args []byte) {
		t.Helper()
		if status, err := c.Call(ctx, proc, args); err != nil || !bytes.Equal(status, make([]byte, 4)) {
			t.Fatalf("procedure %d: %x, %v", proc, status, err)
		}
	}

	tap.alter = func(message []byte) {
		if at := bytes.Index(message, path); (at >= 0) != (sec == "krb5i") {
			t.Errorf("the path is in clear at %d", at)
		} else if at >= 0 {
			message[at+12] = 'k'
		} else {
			message[len(message)-40] ^= 1
		}
	}
	if _, err := c.Call(ctx, create, args.Bytes()); !errors.Is(err, oncrpc.ErrGarbageArgs) || changed() {
		t.Fatalf("an altered call: %v", err)
	}
	tap.alter = nil

	succeed(create, args.Bytes())
	recorded := tap.sent[len(tap.sent)-1]
	if !changed() {
		t.Fatal("the real call changed nothing either")
	}
	succeed(remove, path)
	if reply := tap.resend(t, recorded); len(reply) > 0 {
		t.Errorf("a replayed call was answered with %x", reply)
	}
	const repeat = "\x00\x0d\x00\x00\x96\xc7\x3a\x22" // GSS_S_FAILURE and KRB5KRB_AP_ERR_REPEAT
	if reply := tap.resend(t, tap.sent[0]); !bytes.Contains(reply, []byte(repeat)) {
		t.Errorf("a replayed request for a context was answered with %x", reply)
	}
}

func TestResolveWithKerberos(t *testing.T) {
	t.Parallel()
	s := startKerberosSite(t, "--nfs-sec", "krb5i,krb5p")
	rig.AddJunction(t, s.Gateway, "/a", "127.0.0.2:/export")
	_, port, err := net.SplitHostPort(s.Addr())
	lab.Must(t, err)
	for minor := range uint32(3) {
		for sec, want := range map[string]error{"sys": nfsproto.ErrWrongSec, "krb5": nfsproto.ErrWrongSec, "krb5i": nil, "krb5p": nil} {
			opts := nfsclient.Options{Minor: minor}
			if protection, ok := rpcsecgss.ParseFlavor(sec); ok {
				opts.Kerberos = &rpcsecgss.ClientConfig{Credentials: gss.Credentials{Config: s.kdc.ConfigFile, Cache: s.alice}, Protection: protection}
			}
			c, err := nfsclient.Dial(t.Context(), "localhost:"+port, opts)
			lab.Must(t, err)
			r, err := c.Resolve(t.Context(), pathname.MustParse("/a"))
			if !errors.Is(err, want) || err == nil && len(r.Locations) != 1 {
				t.Errorf("4.%d with %s: %+v, %v", minor, sec, r, err)
			}
			lab.Must(t, c.Close())
		}
	}
	s.Env = append(s.Env, "KRB5_CONFIG="+s.kdc.ConfigFile, "KRB5CCNAME="+s.alice)
	lab.WantText(t, s.Try(t, "resolve", "localhost:"+port+":/a").Stderr, "--sec")
	lab.WantText(t, s.Run(t, "resolve", "localhost:"+port+":/a", "--sec", "krb5p"), "127.0.0.2:/export")
}

func TestKerberosSettingsThatAreRefused(t *testing.T) {
	t.Parallel()
	k := kdc.Start(t, kdc.Config{})
	for want, args := range map[string][]string{
		"krb5 needs the setting keytab":        {"--nfs-sec", "krb5"},
		`"unix" is not one of`:                 {"--nfs-sec", "unix"},
		"max-gss-contexts: cannot be negative": {"--max-gss-contexts=-1"},
		"is no keytab":                         {"--keytab", k.ConfigFile},
		"has no AES key for nfs/HOST or":       {"--keytab", k.Keytab(t, "host/localhost")},
		"krb5p needs an AES key for nfs/HOST":  {"--keytab", k.Keytab(t, kerberosAdminService), "--nfs-sec", "krb5p"},
	} {
		args = append(args, "--state", lab.ShortTempDir(t), "--listen", "127.0.0.1:0", "--rpcbind=false")
		if r := lab.Try(t, lab.Command(lab.Binary(t), append([]string{"serve"}, args...)...)); r.Status == 0 || !strings.Contains(r.Stderr, want) {
			t.Errorf("got %v, want %q", r, want)
		}
	}
}
