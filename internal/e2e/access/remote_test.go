package access

import (
	"crypto/tls"
	"encoding/base64"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/etcd"
	"github.com/fedgate/fedgate/internal/lab/kdc"
	"github.com/fedgate/fedgate/internal/lab/pki"
	labrig "github.com/fedgate/fedgate/internal/lab/rig"
)

func TestTokens(t *testing.T) {
	t.Parallel()
	r := startRig(t)
	top := r.token(t, "top", "admin /")
	brief := holder{r, strings.TrimSpace(top.may(t, "token create brief --expires 1s"))}
	top.mayNot(t, "exists already", "token create brief")
	top.mayNot(t, "no name for a token", "token create a@b")
	lab.Eventually(t, func() error {
		if status, answer := brief.post(t, "grant/ls", ""); status != http.StatusUnauthorized || !strings.Contains(answer, "has expired") {
			return fmt.Errorf("got %d %s", status, answer)
		}
		return nil
	})
	lab.WantMatches(t, top.may(t, "token ls"), `brief .* expired `, `top .* does not expire`)
	renewed := holder{r, strings.TrimSpace(top.may(t, "token rm brief", "token create brief"))}
	renewed.may(t, "grant ls")
	renewed.mayNot(t, "which token:brief has nowhere", "mkdir /a")

	top.may(t, "junction add /a @/a", "backup saved", "rm /a", "restore saved --force", "junction show /a")
	audit := read(t, r.State+"/audit.log")
	lab.WantMatches(t, audit, `"event":"end","via":"api","who":"token:top","person":"token:top","from":"127.0.0.1:\d+","action":"junction/add"`,
		`"event":"refused","via":"api",.*has expired`, `"event":"refused","via":"api","who":"token:brief"`)
	for what, text := range map[string]string{
		"the audit log": audit, "the log": r.Log(), "the store": read(t, r.State+"/fedgate.db"), "the backup": read(t, r.Dir+"/saved"),
		"the export": r.root(t, "export"), "the history": r.root(t, "log --json"), "the list": r.root(t, "token ls --json"),
	} {
		if strings.Contains(text, top.secret[8:]) || strings.Contains(text, brief.secret[8:]) {
			t.Errorf("%s has a secret", what)
		}
	}
}

func TestKerberos(t *testing.T) {
	t.Parallel()
	lab.Need(t, "curl")
	k := kdc.Start(t, kdc.Config{})
	const realm = "@" + kdc.Realm
	r := startRig(t, "--keytab", k.Keytab(t, "HTTP/localhost", "fedfs-admin/localhost"), "--admin-principal", "old"+realm)
	r.root(t, "mkdir /in/d", "junction add /in/j @/a", "junction add /hidden @/a", "grant add alice"+realm+" /in --role write", "grant add user:x"+realm+" / --role admin")
	alice, old := k.Env(k.Login(t, "alice")), k.Env(k.Login(t, "old"))
	want := func(env []string, status int, command, text string) {
		t.Helper()
		if got := (holder{rig: r}).try(t, command, env...); got.Status != status || !strings.Contains(got.Stdout+got.Stderr, text) {
			t.Errorf("%s: want %d and %q, got %v", command, status, text, got)
		}
	}
	want(alice, 0, "mkdir /in/new", "")
	want(alice, 0, "log -n 1", "alice"+realm+" on ")
	want(alice, 1, "mkdir /new", forbidden)
	want(old, 1, "ls /", forbidden)
	want(k.Env(k.Login(t, "user:x")), 1, "ls /", forbidden)
	want(k.Env(t.TempDir()+"/none"), 1, "ls /in", "set FEDGATE_TOKEN")

	for _, login := range []string{"--negotiate", "--anyauth"} {
		curl := lab.Command("curl", "-sSv", "--noproxy", "*", login, "-u", ":", "--cacert", r.ca, r.url+"/v1/ls", "-d", `{"path":"/in"}`)
		curl.Env = append(curl.Environ(), alice...)
		got := lab.Try(t, curl)
		lab.WantText(t, got.Stdout, `"/in/new"`, `{"done":true}`)
		_, header, _ := strings.Cut(got.Stderr, "> Authorization: ")
		if status, answer := r.send(t, http.MethodPost, "/v1/grant/ls", "", "Authorization: "+strings.TrimSpace(lab.Lines(header)[0])); !strings.Contains(answer, "replayed") {
			t.Errorf("the same ticket again gave %d %s", status, answer)
		}
	}

	// The same grants hold for the admin RPC.
	_, port, _ := net.SplitHostPort(labrig.Status(t, r.Gateway).Admin)
	admin := "admin --sec krb5i --host localhost:" + port + " "
	fsn := func(path string) string {
		return " --nsdb builtin.invalid --fsn " + strings.Split(strings.SplitN(r.root(t, "junction show --json "+path), `"uuid": "`, 2)[1], `"`)[0]
	}
	want(alice, 0, admin+"lookup-junction /in/j", "")
	want(alice, 0, admin+"create-junction /in/d"+fsn("/in/j"), "")
	want(alice, 0, admin+"delete-junction /in/d", "")
	for _, verb := range []string{
		"lookup-junction /hidden", "lookup-junction /missing", "delete-junction /hidden", "create-junction /in/d" + fsn("/hidden"),
		"lookup-replication /in", "create-replication /in" + fsn("/in/j"), "delete-replication /in",
		"get-limited-nsdb-params localhost", "get-nsdb-params localhost", "set-nsdb-params localhost",
	} {
		want(alice, 1, admin+verb, "FEDFS_ERR_ACCESS")
	}
	want(old, 0, admin+"delete-junction /hidden", "")
	lab.WantMatches(t, read(t, r.State+"/audit.log"), `"refused","via":"rpc","who":"alice@[^"]*","person":"alice@.*FEDFS_LOOKUP_JUNCTION`)
}

func TestLetterCase(t *testing.T) {
	t.Parallel()
	k := kdc.Start(t, kdc.Config{})
	const realm = "@" + kdc.Realm
	keytab, alice := k.Keytab(t, "HTTP/localhost", "fedfs-admin/localhost"), k.Env(k.Login(t, "ALICE"))
	try := func(r *rig, env []string, command string, status int, text string) {
		t.Helper()
		if got := (holder{rig: r}).try(t, command, env...); got.Status != status || !strings.Contains(got.Stdout+got.Stderr, text) {
			t.Errorf("%s: want %d and %q, got %v", command, status, text, got)
		}
	}
	start := func(caseless string) *rig {
		r := startRig(t, "--keytab", keytab, "--caseless-realm", caseless)
		r.root(t, "junction add /in/j @/a", "grant add Alice"+realm+" /in --role write", "grant add user:x"+realm+" / --role admin")
		return r
	}
	try(start("OTHER.TEST"), alice, "mkdir /in/new", 1, "the setting caseless-realm should list it")

	r := start(kdc.Realm)
	_, port, _ := net.SplitHostPort(labrig.Status(t, r.Gateway).Admin)
	try(r, alice, "admin --sec krb5i --host localhost:"+port+" lookup-junction /in/j", 0, "")
	try(r, alice, "mkdir /in/new", 0, "")
	try(r, alice, "mkdir /new", 1, forbidden)
	try(r, k.Env(k.Login(t, "alice")), "undo", 0, "/in/new")
	try(r, k.Env(k.Login(t, "User:x")), "ls /", 1, forbidden)
	lab.WantMatches(t, r.root(t, "status"), `HTTP: 0 contexts, [1-9]\d* accepted, 0 refused`)
}

func TestSeveralGateways(t *testing.T) {
	t.Parallel()
	r, stopped := startRig(t), startRig(t)
	top := r.token(t, "top", "admin /")
	stopped.Stop(t)
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	lab.Must(t, err)
	defer silent.Close()
	top.may(t, fmt.Sprintf("--gateway %s,https://%s --gateway %s mkdir /a", stopped.url, silent.Addr(), r.url), "backup saved")
	top.mayNot(t, "no gateway answers", "--gateway "+stopped.url+" restore saved --force")
	if got := top.try(t, "ls /", "FEDGATE_GATEWAY_CA="+stopped.ca); got.Status != 1 || !strings.Contains(got.Stderr, "--gateway-ca") {
		t.Errorf("another authority gave %v", got)
	}
	for _, command := range []string{"--gateway http://localhost ls", "--gateway " + r.url + " --state . ls", "reset --force"} {
		if got := top.try(t, command); got.Status != 2 {
			t.Errorf("%s: %v", command, got)
		}
	}
}

func TestCertificateIsReloaded(t *testing.T) {
	t.Parallel()
	r := startRig(t)
	top := r.token(t, "top", "read /")
	ca, cert, key := pki.Certify(t, "localhost")
	lab.Must(t, os.Rename(cert, r.cert))
	top.may(t, "ls /")
	r.Await(t, "keeping the certificate")
	lab.Must(t, os.Rename(key, r.key))
	top.mayNot(t, "unknown authority", "ls /")
	r.ca = ca
	top.may(t, "ls /")
	lab.WantText(t, r.Try(t, "serve", "--api-listen", "127.0.0.1:0").Stderr, "needs the settings tls-cert and tls-key")
}

func TestWhatTheAPIPortServes(t *testing.T) {
	t.Parallel()
	r := startRig(t)
	r.root(t, "mkdir /in")
	top, d := r.token(t, "top", "admin /"), r.token(t, "d", "admin /in")
	basic := func(h holder) string {
		return "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte("x:"+h.secret))
	}
	bearer := func(h holder) string { return "Authorization: Bearer " + h.secret }
	padded := func(size int, body string) string { return strings.Repeat(" ", size-len(body)) + body }
	for _, tc := range []struct {
		request, body string
		headers       []string
		status        int
		text          string
	}{
		{"GET /", "", nil, 401, "log in"},
		{"GET /", "", []string{basic(d)}, 403, forbidden},
		{"GET /", "", []string{basic(r.token(t, "reader", "read /"))}, 200, "<html"},
		{"GET /history", "", []string{bearer(top)}, 200, "token:d on /in"},
		{"GET /debug/pprof/cmdline", "", []string{bearer(top)}, 404, ""},
		{"POST /debug/pprof/symbol", "", []string{bearer(top)}, 400, "no route"},
		{"POST /v1/status", "", []string{basic(top)}, 401, "only the schemes"},
		{"POST /v1/status", "", []string{"Authorization: Negotiate AAAA"}, 401, "no keytab"},
		{"POST /v1/status", "", []string{bearer(top), "Sec-Fetch-Site: cross-site"}, 403, "another site"},
		{"POST /v1/ls", padded(1<<20, `{"path":"/in"}`), []string{bearer(d)}, 200, "done"},
		{"POST /v1/ls", padded(1<<20+1, `{"path":"/in"}`), []string{bearer(d)}, 400, "limit of 1 MiB"},
		{"POST /v1/plan", padded(2<<20, `{"mode":"merge","manifest":{"version":2,"under":"/in"}}`), []string{bearer(d)}, 200, "done"},
	} {
		method, path, _ := strings.Cut(tc.request, " ")
		if status, answer := r.send(t, method, path, tc.body, tc.headers...); status != tc.status || !strings.Contains(answer, tc.text) {
			t.Errorf("%s: got %d %.300s, want %d %q", tc.request, status, answer, tc.status, tc.text)
		}
	}

	// A caller who never ends the handshake, the header or the body is sent away.
	address := strings.TrimPrefix(r.url, "https://")
	mute, err := net.Dial("tcp", address)
	lab.Must(t, err)
	conns := []net.Conn{mute}
	for _, text := range []string{"POST /v1/ls HTTP/1.1\r\n", "POST /v1/ls HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\n{"} {
		conn, err := tls.Dial("tcp", address, r.http.Transport.(*http.Transport).TLSClientConfig)
		lab.Must(t, err)
		_, err = io.WriteString(conn, text)
		lab.Must(t, err)
		conns = append(conns, conn)
	}
	for i, conn := range conns {
		lab.Must(t, conn.SetDeadline(time.Now().Add(lab.Patience)))
		if _, err := io.ReadAll(conn); os.IsTimeout(err) {
			t.Errorf("connection %d stays open", i)
		}
		_ = conn.Close()
	}
}

func TestFailedLoginsAreLimited(t *testing.T) {
	t.Parallel()
	r := startRig(t)
	good, bad := r.token(t, "good"), holder{r, "fedgate_wrong"}
	failed := 0
	for status := 0; status != http.StatusTooManyRequests; failed++ {
		if status, _ = bad.post(t, "grant/ls", ""); failed > 100 {
			t.Fatal("there is no limit")
		}
	}
	if failed <= 10 {
		t.Errorf("attempt %d was refused already", failed)
	}
	lab.Eventually(t, func() error {
		if status, answer := good.post(t, "grant/ls", ""); status != http.StatusOK {
			time.Sleep(time.Second)
			return fmt.Errorf("got %d %s", status, answer)
		}
		return nil
	})
	r.Stop(t)
	audit := read(t, r.State+"/audit.log")
	lab.WantMatches(t, audit, `"refused","via":"api","from":"127.0.0.1",.*unknown or revoked`, `"more-refused","via":"api","from":"127.0.0.1","count":\d\d`)
	if strings.Contains(audit+r.Log(), bad.secret) {
		t.Error("a wrong secret was logged")
	}
}

func TestCompletionForADelegate(t *testing.T) {
	t.Parallel()
	r := startRig(t)
	r.root(t, "junction add /proj/mine/a 127.0.0.2:/a", "junction add /proj/hidden 127.0.0.3:/a")
	delegate := r.token(t, "d", "write /proj/mine")
	for words, want := range map[string]string{"ls /": "/proj/mine/", "ls /proj/": "/proj/mine/", "rm /proj/mine/": "/proj/mine/a", "find --server 1": "127.0.0.2"} {
		if got, _, _ := strings.Cut(delegate.may(t, "__complete "+words), "\n:"); got != want {
			t.Errorf("%q is completed as %q, want %q", words, got, want)
		}
	}
}

func TestGroupSharesGrantsAndTokens(t *testing.T) {
	t.Parallel()
	urls := etcd.Start(t, etcd.Config{}).URLs()
	a, b := startRig(t, "--etcd", urls, "--gateway-name", "a"), startRig(t, "--etcd", urls, "--gateway-name", "b")
	a.root(t, "mkdir /in")
	d := holder{b, a.token(t, "d", "write /in").secret}
	b.root(t, "log") // which waits for the changes
	d.may(t, "mkdir /in/d")
	lab.WantText(t, a.root(t, "log -n 1"), "token:d on b")
	a.root(t, "token rm d")
	b.root(t, "log")
	d.mayNot(t, "unknown or revoked", "ls /in")
}
