//go:build linux

package admin

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/lab"
	peer "github.com/fedgate/fedgate/internal/lab/adminpeer"
	"github.com/fedgate/fedgate/internal/lab/kdc"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/lab/slapd"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/nfs/nfsclient"
	"github.com/fedgate/fedgate/internal/pathname"
)

// adminRig is a gateway, and an independent client of its admin RPC.
type adminRig struct {
	*lab.Gateway
	*peer.Peer
	address string
}

func newAdminRig(t *testing.T, g *lab.Gateway) adminRig {
	t.Helper()
	address := g.Await(t, `ready.* admin=(\S+)`)[1]
	return adminRig{g, peer.Dial(t, address), address}
}

func startAdminRig(t *testing.T, args ...string) adminRig {
	t.Helper()
	// No file server answers in these tests, and probes would reorder the locations as they found that out.
	return newAdminRig(t, lab.StartGateway(t, lab.GatewayConfig{Args: append(args, "--probe-interval", "0")}))
}

func (r adminRig) port() string {
	_, port, _ := net.SplitHostPort(r.address)
	return port
}

func peerNSDB(name fedfs.NSDBName) peer.NSDBName {
	return peer.NSDBName{Port: uint32(name.Port()), Host: name.Host()}
}

func peerCreate(path string, fsn fedfs.FSN) peer.CreateArgs {
	return peer.CreateArgs{Path: peer.SysPath(path), FSN: peer.FSN{UUID: fsn.UUID, NSDB: peerNSDB(fsn.NSDB)}}
}

// The values of FedFsResolveType.
const (
	resolveNone = iota
	resolveCache
	resolveNSDB
)

func peerLookup(path string, resolve uint32) peer.LookupArgs {
	return peer.LookupArgs{Path: peer.SysPath(path), Resolve: resolve}
}

// junctionTo makes a junction on a gateway that creates directories and knows the NSDB.
func (r adminRig) junctionTo(t *testing.T, fsn fedfs.FSN) (path string) {
	t.Helper()
	path = "/made/" + uuid.NewString()
	r.Want(t, "OK", peer.CreateJunction, peerCreate(path, fsn))
	return path
}

func (r adminRig) setParams(t *testing.T, name fedfs.NSDBName, ca []byte) {
	t.Helper()
	r.Want(t, "OK", peer.SetNSDBParams, peer.SetArgs{NSDB: peerNSDB(name), Params: peer.Params{Security: uint32(min(len(ca), 1)), Data: ca}})
}

// wantFSLs looks up a path, and compares the FSLs, as HOST:PORT:PATH, in any order.
func (r adminRig) wantFSLs(t *testing.T, proc uint32, path string, resolve uint32, want ...string) peer.Reply {
	t.Helper()
	reply, got := r.Want(t, "OK", proc, peerLookup(path, resolve)), ""
	for _, fsl := range reply.FSLs {
		got += fmt.Sprintf("%s:%d:/%s\n", fsl.Host, fsl.Port, strings.Join(fsl.Path, "/"))
	}
	lab.WantLines(t, got, want...)
	return reply
}

// askNFS asks the gateway about a path over NFSv4.1.
func (r adminRig) askNFS(t *testing.T, path string) *nfsclient.Result {
	t.Helper()
	c, err := nfsclient.Dial(t.Context(), r.Addr(), nfsclient.Options{Minor: 1})
	lab.Must(t, err)
	defer c.Close()
	result, err := c.Resolve(t.Context(), pathname.MustParse(path))
	lab.Must(t, err)
	return result
}

// auditTrail returns the lines of an audit log as "EVENT VIA WHO ACTION RESULT COUNT".
func auditTrail(t *testing.T, file string) (trail []string) {
	t.Helper()
	data, err := os.ReadFile(file)
	lab.Must(t, err)
	for line := range bytes.Lines(data) {
		var e struct {
			Event, Via, Who, From, Action, Result string
			Count                                 json.Number
		}
		if lab.Must(t, json.Unmarshal(line, &e)); e.From == "" {
			t.Errorf("from where? %s", line)
		}
		trail = append(trail, strings.Join(strings.Fields(fmt.Sprintln(e.Event, e.Via, e.Who, e.Action, e.Result, e.Count)), " "))
	}
	return trail
}

func wantAuditTrail(t *testing.T, file string, want ...string) {
	t.Helper()
	if got := auditTrail(t, file); !slices.Equal(got, want) {
		t.Errorf("the audit log has:\n%s\nwant:\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}

func wantAdminFailure(t *testing.T, got lab.Result, status int, message string) {
	t.Helper()
	if got.Status != status || got.Stdout != "" || !strings.Contains(got.Stderr, message) {
		t.Errorf("want status %d and %q, got %v", status, message, got)
	}
}

func TestAdminJunctions(t *testing.T) {
	t.Parallel()
	r := startAdminRig(t)
	fsn := fedfs.FSN{UUID: uuid.New(), NSDB: slapd.FreeName(t)}
	r.Run(t, "mkdir", "/full/empty")
	rig.AddJunction(t, r.Gateway, "/built", "127.0.0.2:/a", "nfs://127.0.0.3:7//")
	before := r.Run(t, "ls", "-R")
	r.Want(t, "NSDB_PARAMS", peer.CreateJunction, peerCreate("/full/empty", fsn))
	r.setParams(t, fsn.NSDB, nil)
	for path, want := range map[string][2]string{
		"/":                {"INVAL", "NOTJUNCT"},
		"/full":            {"INVAL", "NOTJUNCT"},
		"/missing":         {"INVAL", "INVAL"},
		"/missing/too":     {"INVAL", "INVAL"},
		"/full/*":          {"INVAL", "INVAL"},
		"/built/below":     {"NOTLOCAL", "NOTLOCAL"},
		"/built/far/below": {"NOTLOCAL", "NOTLOCAL"},
	} {
		r.Want(t, want[0], peer.CreateJunction, peerCreate(path, fsn))
		r.Want(t, want[1], peer.DeleteJunction, peer.SysPath(path))
		r.Want(t, want[1], peer.LookupJunction, peerLookup(path, resolveNSDB))
	}
	lab.WantLines(t, r.Run(t, "ls", "-R"), lab.Lines(before)...)

	create := peerCreate("/full/empty", fsn)
	create.Path.Type = 1
	r.Want(t, "OK", peer.CreateJunction, create)
	r.Want(t, "EXIST", peer.CreateJunction, create)
	r.Crash(t)
	r.Restart(t)
	r = newAdminRig(t, r.Gateway)
	if got := r.wantFSLs(t, peer.LookupJunction, "/full/empty", resolveNone).FSN; got != create.FSN {
		t.Errorf("after a crash, the FSN is %v", got)
	}
	r.Want(t, "OK", peer.DeleteJunction, create.Path)
	r.Want(t, "NOTJUNCT", peer.DeleteJunction, create.Path)
	if r.askNFS(t, "/full/empty").Referral {
		t.Error("a deleted junction is still a referral")
	}
	lab.WantLines(t, r.Run(t, "ls", "-R"), lab.Lines(before)...)

	t.Run("the built-in NSDB", func(t *testing.T) {
		built := r.wantFSLs(t, peer.LookupJunction, "/built", resolveNone).FSN
		r.Want(t, "OK", peer.CreateJunction, peer.CreateArgs{Path: create.Path, FSN: built})
		r.Want(t, "OK", peer.DeleteJunction, peer.SysPath("/built"))
		r.wantFSLs(t, peer.LookupJunction, "/full/empty", resolveCache, "127.0.0.2:2049:/a", "127.0.0.3:7:/")
		r.wantFSLs(t, peer.LookupJunction, "/full/empty", resolveNSDB, "127.0.0.2:2049:/a", "127.0.0.3:7:/")
		long := strings.Repeat("/"+strings.Repeat("x", 255), 16)
		r.Run(t, "mkdir", long)
		r.Want(t, "NAMETOOLONG", peer.CreateJunction, peer.CreateArgs{Path: peer.SysPath(long), FSN: built})

		r.Want(t, "OK", peer.DeleteJunction, create.Path) // the last to name the FSN
		r.Want(t, "OK", peer.CreateJunction, peer.CreateArgs{Path: create.Path, FSN: built})
		r.Want(t, "NSDB_NOFSN", peer.LookupJunction, peerLookup("/full/empty", resolveNSDB))
		r.Want(t, "INVAL", peer.SetNSDBParams, peer.SetArgs{NSDB: built.NSDB})
	})
}

func TestAdminCreatesDirectoriesOnRequest(t *testing.T) {
	t.Parallel()
	r := startAdminRig(t, "--admin-create-directories", "--allow", "192.0.2.0/24")
	fsn := fedfs.FSN{UUID: uuid.New(), NSDB: slapd.FreeName(t)}
	r.Want(t, "NSDB_PARAMS", peer.CreateJunction, peerCreate("/refused/j", fsn))
	r.setParams(t, fsn.NSDB, nil)
	r.Want(t, "OK", peer.CreateJunction, peerCreate("/a/b/j", fsn))
	r.Want(t, "NOTLOCAL", peer.CreateJunction, peerCreate("/a/b/j/k", fsn))
	r.Want(t, "INVAL", peer.CreateJunction, peerCreate("/c/*", fsn))
	r.Want(t, "INVAL", peer.CreateJunction, peerCreate("/.domainroot/example.test/j", fsn))
	r.Want(t, "OK", peer.DeleteJunction, peer.SysPath("/a/b/j"))
	lab.WantLines(t, r.Run(t, "ls", "-R"), "/a/", "/a/b/", "/a/b/j/")
}

func TestAdminParams(t *testing.T) {
	t.Parallel()
	r, ca := startAdminRig(t), slapd.Start(t, slapd.Config{TLS: true}).CA
	name := peer.NSDBName{Host: "localhost"}
	r.Want(t, "NSDB_PARAMS", peer.GetNSDBParams, name)
	r.Want(t, "NSDB_PARAMS", peer.GetLimitedNSDBParams, name)
	r.Run(t, "nsdb", "add", "localhost", "--follow-referrals")
	// fedfs-set-nsdb-params -f ends each certificate with a NUL.
	r.Want(t, "OK", peer.SetNSDBParams, peer.SetArgs{NSDB: name, Params: peer.Params{Security: 1, Data: slices.Concat(ca, []byte{0}, ca, []byte{0})}})
	ca = slices.Concat(ca, ca)
	for _, bad := range [][]byte{[]byte("-----BEGIN CERTIFICATE-----"), ca[:len(ca)-1], {0}, append(slices.Clip(ca), 0, 0), append(slices.Clip(ca), 1)} {
		r.Want(t, "INVAL", peer.SetNSDBParams, peer.SetArgs{NSDB: name, Params: peer.Params{Security: 1, Data: bad}})
	}
	same := peer.NSDBName{Host: "LocalHost", Port: 389}
	if got := r.Want(t, "OK", peer.GetNSDBParams, same).Params; got.Security != 1 || !bytes.Equal(got.Data, ca) {
		t.Errorf("got %v", got)
	}
	if got := r.Want(t, "OK", peer.GetLimitedNSDBParams, same).Params; got.Security != 1 {
		t.Errorf("got %v", got)
	}
	r.Want(t, "NSDB_PARAMS", peer.GetNSDBParams, peer.NSDBName{Host: "localhost", Port: 1066})
	r.Want(t, "OK", peer.SetNSDBParams, peer.SetArgs{NSDB: same})
	var list []manage.NSDB
	lab.Must(t, json.Unmarshal([]byte(r.Run(t, "nsdb", "ls", "--json")), &list))
	if len(list) != 1 || len(list[0].CA) > 0 || !list[0].FollowReferrals {
		t.Errorf("got %+v", list)
	}
}

func TestAdminLookupAndTheCache(t *testing.T) {
	t.Parallel()
	r, nsdb := startAdminRig(t, "--admin-create-directories"), slapd.Start(t, slapd.Config{TLS: true})
	r.setParams(t, nsdb.Name, nsdb.CA)
	fsn, added := nsdb.AddFileset(t, 3600, "nfs://127.0.0.2//old"), uuid.New()
	path := r.junctionTo(t, fsn)
	r.wantFSLs(t, peer.LookupJunction, path, resolveCache)
	old := r.wantFSLs(t, peer.LookupJunction, path, resolveNSDB, "127.0.0.2:2049:/old").FSLs[0].UUID
	r.wantFSLs(t, peer.LookupJunction, path, resolveNone)

	nsdb.Load(t, slapd.FSLLDIF(nsdb.NCE, fsn.UUID, added, "nfs://127.0.0.3//new"))
	nsdb.Delete(t, slapd.FSLDN(nsdb.NCE, fsn.UUID, old))
	r.wantFSLs(t, peer.LookupJunction, path, resolveCache, "127.0.0.2:2049:/old")
	if got := r.wantFSLs(t, peer.LookupJunction, path, resolveNSDB, "127.0.0.3:2049:/new").FSLs[0].UUID; got != added {
		t.Errorf("the FSL is %x, want %s", got, added)
	}
	nsdb.Stop(t)
	if got := r.askNFS(t, path).Locations; len(got) != 1 || got[0].Path.String() != "/new" {
		t.Errorf("NFS clients get %v", got)
	}
	if got := r.Call(t, peer.LookupJunction, peerLookup(path, resolveNSDB)).Status; got != "NSDB_CONN" && got != "NSDB_DOWN" {
		t.Errorf("with the NSDB stopped: %s", got)
	}
	r.wantFSLs(t, peer.LookupJunction, path, resolveCache, "127.0.0.3:2049:/new")
}

func TestAdminLookupFailures(t *testing.T) {
	t.Parallel()
	r := startAdminRig(t, "--admin-create-directories")
	near, far := slapd.Start(t, slapd.Config{Global: "sizelimit 3"}), slapd.Start(t, slapd.Config{TLS: true, Global: "sizelimit 3"})
	bare, dead := slapd.Start(t, slapd.Config{NoNCE: true}), slapd.FreeName(t)
	for _, name := range []fedfs.NSDBName{near.Name, bare.Name, dead} {
		r.setParams(t, name, nil)
	}
	want := func(fsn fedfs.FSN, want peer.Reply) {
		t.Helper()
		r.Want(t, "OK", peer.CreateReplication, peerCreate("/", fsn))
		for proc, path := range map[uint32]string{peer.LookupJunction: r.junctionTo(t, fsn), peer.LookupReplication: "/"} {
			if got := r.Call(t, proc, peerLookup(path, resolveNSDB)); fmt.Sprint(got) != fmt.Sprint(want) {
				t.Errorf("procedure %d: got %+v, want %+v", proc, got, want)
			}
			r.wantFSLs(t, proc, path, resolveNone)
		}
	}
	tooMany := []string{"nfs://127.0.0.2//a", "nfs://127.0.0.2//b", "nfs://127.0.0.2//c", "nfs://127.0.0.2//d"}
	want(fedfs.FSN{NSDB: dead}, peer.Reply{Status: "NSDB_CONN"})
	want(fedfs.FSN{NSDB: bare.Name}, peer.Reply{Status: "NSDB_NONCE"})
	want(fedfs.FSN{NSDB: near.Name}, peer.Reply{Status: "NSDB_NOFSN"})
	want(near.AddFileset(t, 300), peer.Reply{Status: "NSDB_NOFSL"})
	want(near.AddFileset(t, 300, "nfs://127.0.0.2:*"), peer.Reply{Status: "NSDB_RESPONSE"})
	want(near.AddFileset(t, 300, tooMany...), peer.Reply{Status: "NSDB_LDAP_VAL", LDAPCode: 4})
	r.setParams(t, bare.Name, far.CA)
	want(fedfs.FSN{UUID: uuid.New(), NSDB: bare.Name}, peer.Reply{Status: "NSDB_AUTH"})

	referred, target := fedfs.FSN{UUID: far.AddFileset(t, 300, tooMany...).UUID, NSDB: near.Name}, peerNSDB(far.Name)
	near.Load(t, slapd.ReferralLDIF(slapd.FSNDN(near.NCE, referred.UUID), far.URL+"/"+slapd.FSNDN(far.NCE, referred.UUID)))
	want(referred, peer.Reply{Status: "NSDB_LDAP_REFERRAL_NOTFOLLOWED"})
	r.Run(t, "nsdb", "add", near.Name.String(), "--follow-referrals")
	want(referred, peer.Reply{Status: "NSDB_PARAMS_LDAP_REFERRAL", Target: target})
	r.setParams(t, far.Name, far.CA)
	want(referred, peer.Reply{Status: "NSDB_LDAP_REFERRAL_VAL", Target: target, LDAPCode: 4})
	far.Stop(t)
	want(referred, peer.Reply{Status: "NSDB_LDAP_REFERRAL", Target: target})
}

func TestAdminLookupOfASilentNSDB(t *testing.T) {
	t.Parallel()
	r, nsdb := startAdminRig(t, "--admin-create-directories", "--nsdb-timeout", "200ms"), slapd.Start(t, slapd.Config{})
	r.setParams(t, nsdb.Name, nil)
	path := r.junctionTo(t, nsdb.AddFileset(t, 300, "nfs://127.0.0.2//a"))
	nsdb.Pause(t)
	r.Want(t, "NSDB_DOWN", peer.LookupJunction, peerLookup(path, resolveNSDB))
}

func TestAdminReplication(t *testing.T) {
	t.Parallel()
	r, nsdb := startAdminRig(t), slapd.Start(t, slapd.Config{})
	first, second := nsdb.AddFileset(t, 300, "nfs://127.0.0.2//one", "nfs://127.0.0.3//two"), nsdb.AddFileset(t, 300, "nfs://127.0.0.4//")
	const domain = "/.domainroot/example.test"
	r.Run(t, "domain", "add", "example.test")
	r.Run(t, "mkdir", domain+"/d")
	rig.AddJunction(t, r.Gateway, "/dir/j", "127.0.0.9:/j")
	wantReplicas := func(path, root string, want ...string) {
		t.Helper()
		result := r.askNFS(t, path)
		var plain, info []string
		for _, l := range result.Locations {
			plain = append(plain, fmt.Sprint(l.Servers[0], ":", l.Path))
		}
		for _, item := range result.Info.Items {
			if server := item.Servers[0].Server; server != "" { // which stands for the gateway itself
				info = append(info, fmt.Sprint(server, ":", item.Path))
			}
		}
		if !slices.Equal(plain, want) || !slices.Equal(info, want) || result.Root.String() != root || result.Referral != (path == "/dir/j") {
			t.Errorf("%s is under %s, with %q and %q; want %q", path, result.Root, plain, info, want)
		}
	}

	r.Want(t, "NSDB_PARAMS", peer.CreateReplication, peerCreate("/dir", first))
	r.setParams(t, nsdb.Name, nil)
	for path, want := range map[string]string{"/missing": "INVAL", "/dir/j": "NOTLOCAL", "/dir/j/below": "NOTLOCAL"} {
		r.Want(t, want, peer.CreateReplication, peerCreate(path, first))
		r.Want(t, want, peer.DeleteReplication, peer.SysPath(path))
		r.Want(t, want, peer.LookupReplication, peerLookup(path, resolveNone))
	}
	r.Want(t, "NOTJUNCT", peer.LookupReplication, peerLookup("/dir", resolveNone))
	r.Want(t, "NOTJUNCT", peer.DeleteReplication, peer.SysPath("/dir"))
	wantReplicas("/dir", "/")

	r.Want(t, "OK", peer.CreateReplication, peerCreate("/dir", first))
	r.wantFSLs(t, peer.LookupReplication, "/", resolveCache)
	wantReplicas("/", "/", "127.0.0.2:/one", "127.0.0.3:/two")
	wantReplicas("/dir", "/", "127.0.0.2:/one", "127.0.0.3:/two")
	wantReplicas("/dir/j", "/dir/j", "127.0.0.9:/j")
	wantReplicas(domain+"/d", domain)
	r.wantFSLs(t, peer.LookupReplication, "/", resolveCache, "127.0.0.2:2049:/one", "127.0.0.3:2049:/two")
	r.Want(t, "NOTJUNCT", peer.LookupJunction, peerLookup("/", resolveNone))

	r.Want(t, "OK", peer.CreateReplication, peerCreate("/", second))
	r.Want(t, "OK", peer.CreateReplication, peerCreate(domain+"/d", first))
	wantReplicas("/dir", "/", "127.0.0.4:/")
	r.Want(t, "OK", peer.DeleteReplication, peer.SysPath("/dir"))
	wantReplicas("/dir", "/")
	// The replicas of a domain root all have its own path (RFC 6641 4.2).
	wantReplicas(domain, domain, "127.0.0.2:"+domain, "127.0.0.3:"+domain)
}

func TestAdminCommand(t *testing.T) {
	t.Parallel()
	r, nsdb := startAdminRig(t), slapd.Start(t, slapd.Config{TLS: true})
	id, name := nsdb.AddFileset(t, 300, "nfs://127.0.0.2//a").UUID.String(), nsdb.Name.String()
	admin := func(args ...string) lab.Result { return r.Try(t, append([]string{"admin"}, args...)...) }
	want := func(output string, args ...string) {
		t.Helper()
		if got := admin(args...); got.Status != 0 || !strings.Contains(strings.Join(strings.Fields(got.Stdout), " "), output) {
			t.Errorf("%q: want %q, got %v", args, output, got)
		}
	}
	r.Run(t, "mkdir", "/j")
	want("", "null", "--host", "localhost:"+r.port())
	wantAdminFailure(t, admin("get-nsdb-params", name), 1, "(FEDFS_ERR_NSDB_PARAMS); `fedgate admin set-nsdb-params`")
	want("", "set-nsdb-params", name, "--ca", nsdb.CAFile)
	want("security: tls ca: CN=", "get-nsdb-params", name)
	want(`{ "nsdb": "`+name+`", "security": "tls" }`, "get-limited-nsdb-params", name, "--json")
	for _, kind := range []string{"junction", "replication"} {
		want("", "create-"+kind, "/j", "--fsn", id, "--nsdb", name, "--path-type", "nfs")
		want(`"uuid": "`+id+`", "nsdb": "`+name+`" }, "fsls": []`, "lookup-"+kind, "/j", "--json")
		want(" 127.0.0.2:/a", "lookup-"+kind, "/j", "--resolve", "nsdb")
		want("", "delete-"+kind, "/j")
		wantAdminFailure(t, admin("lookup-"+kind, "/j"), 1, "FEDFS_ERR_NOTJUNCT")
	}
	wantAdminFailure(t, admin("null", "--host", r.Addr()), 1, "not the admin RPC's")
	wantAdminFailure(t, admin("null", "--sec", "krb4"), 2, "--sec must be")
	wantAdminFailure(t, admin("null", "--keytab", "file"), 2, "need --sec")
	wantAdminFailure(t, admin("lookup-junction", "/j", "--resolve", "all"), 2, "--resolve must be")
	wantAdminFailure(t, admin("create-junction", "/j"), 2, "required")
}

func TestAuditLog(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "log")
	r, me := startAdminRig(t, "--audit-log", file), fmt.Sprint(" uid ", os.Geteuid(), " ")
	r.Run(t, "mkdir", "/a")
	r.Run(t, "ls")
	r.Try(t, "rmdir", "/b")
	r.Want(t, "NOTJUNCT", peer.LookupJunction, peerLookup("/a", resolveNone))
	lab.Must(t, os.Rename(file, file+".1"))
	r.Want(t, "OK", peer.SetNSDBParams, peer.SetArgs{NSDB: peer.NSDBName{Host: "localhost"}})
	r.Want(t, "BADXDR", peer.DeleteJunction, struct{}{})
	r.Crash(t)
	wantAuditTrail(t, file+".1",
		"begin control"+me+"mkdir", "end control"+me+"mkdir ok",
		"begin control"+me+"rmdir", "end control"+me+"rmdir not_found")
	wantAuditTrail(t, file,
		"begin rpc"+me+"FEDFS_SET_NSDB_PARAMS", "end rpc"+me+"FEDFS_SET_NSDB_PARAMS ok",
		"begin rpc"+me+"FEDFS_DELETE_JUNCTION", "end rpc"+me+"FEDFS_DELETE_JUNCTION FEDFS_ERR_BADXDR")
}

func TestAdminPrincipals(t *testing.T) {
	t.Parallel()
	k := kdc.Start(t, kdc.Config{})
	const realm = "@" + kdc.Realm
	keytab := k.Keytab(t, "fedfs-admin/localhost")
	r := startAdminRig(t, "--keytab", keytab, "--admin-principal", "alice"+realm, "--admin-reader", "bob"+realm)
	r.Run(t, "nsdb", "add", "localhost")
	file := filepath.Join(r.State, "audit.log")
	caches := map[string]string{"alice": k.Login(t, "alice"), "bob": k.Login(t, "bob"), "eve": k.Login(t, "eve")}
	admin := func(user, sec string, args ...string) lab.Result {
		cmd := r.Command(append([]string{"admin", "--host", "localhost:" + r.port(), "--sec", sec}, args...)...)
		cmd.Env = append(cmd.Env, k.Env(caches[user])...)
		return lab.Try(t, cmd)
	}
	for _, tc := range []struct {
		user, sec string
		allowed   int // of the three verbs
	}{{"alice", "krb5p", 3}, {"alice", "krb5i", 3}, {"alice", "krb5", 1}, {"bob", "krb5p", 1}, {"eve", "krb5i", 0}, {"alice", "sys", 0}} {
		lab.Must(t, os.Truncate(file, 0))
		who := "rpc " + tc.user + realm
		if tc.sec == "sys" {
			who = fmt.Sprint("rpc uid ", os.Geteuid())
		}
		var trail []string
		for i, verb := range []string{"get-limited-nsdb-params", "get-nsdb-params", "set-nsdb-params"} {
			call := who + " FEDFS_" + strings.ToUpper(strings.ReplaceAll(verb, "-", "_"))
			switch got := admin(tc.user, tc.sec, verb, "localhost"); {
			case i >= tc.allowed:
				wantAdminFailure(t, got, 1, "FEDFS_ERR_ACCESS")
				trail = append(trail, "refused "+call+" FEDFS_ERR_ACCESS")
			case got.Status != 0:
				t.Errorf("%s with %s: %v", tc.user, tc.sec, got)
			case verb == "set-nsdb-params":
				trail = append(trail, "begin "+call, "end "+call+" ok")
			}
		}
		wantAuditTrail(t, file, trail...)
	}
	if got := admin("eve", "krb5i", "set-nsdb-params", "localhost", "--keytab", k.Keytab(t, "alice")); got.Status != 0 {
		t.Errorf("with a keytab: %v", got)
	}

	for args, status := range map[string]string{
		"--admin-local on --admin-principal alice" + realm: "OK",
		"--admin-reader bob" + realm:                       "OK",
		"--admin-local off":                                "ACCESS",
	} {
		r.Args = append(strings.Fields(args), "--keytab", keytab)
		r.Restart(t)
		newAdminRig(t, r.Gateway).Want(t, status, peer.GetNSDBParams, peer.NSDBName{Host: "localhost"})
	}
	wantAdminFailure(t, r.Try(t, "serve", "--admin-principal", "alice"+realm), 2, "needs the setting keytab")
	wantAdminFailure(t, r.Try(t, "serve", "--admin-principal", "alice", "--keytab", keytab), 2, "setting admin-principal")
}
