package rpcsecgss

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/kdc"
	"github.com/fedgate/fedgate/internal/lab/tirpc"
	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/rpc/gss/gsstest"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
)

// TestNoMoreThanMIT shows each ticket to MIT's acceptor and to ours.
func TestNoMoreThanMIT(t *testing.T) {
	const (
		both = iota
		neither
		onlyMIT
	)
	const config = `[libdefaults]
dns_canonicalize_hostname = false
qualify_shortname = ""
ignore_acceptor_hostname = true
[capaths]
FAR.EXAMPLE = {
	FEDGATE.TEST = HUB.EXAMPLE
	FEDGATE.TEST = B.HUB.EXAMPLE SECOND.WORD
	OTHER.TEST = ELSEWHERE.EXAMPLE
}
A.DIRECT.TEST =
{
	FEDGATE.TEST = .
}
`
	dir := t.TempDir()
	must(t, os.WriteFile(dir+"/krb5.conf", []byte(config), 0o600))
	t.Setenv("KRB5_CONFIG", dir+"/krb5.conf")
	own, other := gsstest.Key{Principal: service}, gsstest.Key{Principal: "nfs/localhost"}
	keytab := gsstest.Keytab(t, own, other)
	programs, ours := tirpc.Build(t), serve(t, ServerConfig{Keytab: keytab})

	via := func(from, transited string) gsstest.Ticket {
		return gsstest.Ticket{Service: own, ClientRealm: from, Transited: transited}
	}
	named := func(name string, key gsstest.Key) gsstest.Ticket { return gsstest.Ticket{Service: key, Label: name} }
	for name, tc := range map[string]struct {
		ticket gsstest.Ticket
		want   int
	}{
		"host in capitals":        {named("fedfs-admin/LOCALHOST", own), both},
		"service in capitals":     {named("FEDFS-ADMIN/localhost", own), both},
		"second name":             {named("fedfs-admin/alias", own), both},
		"name of another service": {named("host/localhost", own), onlyMIT},
		"key of another service":  {named(service, other), neither},
		"key of another host":     {named("", gsstest.Key{Principal: "fedfs-admin/alias"}), neither},

		"listed":                 {via("FAR.EXAMPLE", "HUB.EXAMPLE"), both},
		"two listed":             {via("FAR.EXAMPLE", "HUB.EXAMPLE,B.HUB.EXAMPLE"), both},
		"short form":             {via("FAR.EXAMPLE", "HUB.EXAMPLE,B."), both},
		"short form, not listed": {via("FAR.EXAMPLE", "HUB.EXAMPLE,C."), neither},
		"one not listed":         {via("FAR.EXAMPLE", "HUB.EXAMPLE,ODD.EXAMPLE"), neither},
		"listed in other case":   {via("FAR.EXAMPLE", "hub.example"), neither},
		"second word":            {via("FAR.EXAMPLE", "SECOND.WORD"), neither},
		"listed for elsewhere":   {via("FAR.EXAMPLE", "ELSEWHERE.EXAMPLE"), neither},
		"listed for others":      {via("NEAR.EXAMPLE", "HUB.EXAMPLE"), neither},
		"parent, beside a list":  {via("FAR.EXAMPLE", "EXAMPLE"), neither},
		"parent, though direct":  {via("A.DIRECT.TEST", "DIRECT.TEST"), neither},
		"all between":            {via("FAR.EXAMPLE", "EXAMPLE,,B.HUB.EXAMPLE"), neither},
		"parent":                 {via("A.B.FEDGATE.TEST", "B.FEDGATE.TEST"), both},
		"common parent":          {via("A.B.TEST", "B.TEST,TEST"), both},
		"no common parent":       {via("A.EXAMPLE", "EXAMPLE,TEST"), both},
		"above the common one":   {via("A.FEDGATE.TEST", "TEST"), neither},
		"sibling":                {via("A.FEDGATE.TEST", "B.FEDGATE.TEST"), neither},
		"half a label":           {via("A.XFEDGATE.TEST", "FEDGATE.TEST"), neither},
		"our user, from abroad":  {via(gsstest.Realm, "TEST"), neither},
	} {
		t.Run(name, func(t *testing.T) {
			tc.ticket.Client = "alice"
			cfg := ClientConfig{Credentials: tc.ticket.Credentials(t), Service: tc.ticket.Name(), Protection: oncrpc.Integrity}
			// A server of its own, since libtirpc keeps what it knew of one connection for the next.
			_, port := programs.Serve(t, []string{"KRB5RCACHEDIR=" + dir}, keytab)
			theirs, err := oncrpc.Dial(t.Context(), "127.0.0.1:"+port, oncrpc.ClientConfig{Program: program, Version: 1})
			must(t, err)
			defer theirs.Close()
			if _, err := NewClient(t.Context(), theirs, cfg); (err == nil) != (tc.want != neither) {
				t.Errorf("MIT: %v", err)
			}
			if _, err := NewClient(t.Context(), ours.dial(t, "127.0.0.1"), cfg); (err == nil) != (tc.want == both) {
				t.Errorf("ours: %v", err)
			}
		})
	}
}

// TestRealmOnTheWay has a last KDC that leaves the check of the way to the service.
func TestRealmOnTheWay(t *testing.T) {
	home, hub := kdc.Start(t, kdc.Config{Realm: "HOME.EXAMPLE"}), kdc.Start(t, kdc.Config{Realm: "HUB.EXAMPLE"})
	away := kdc.Start(t, kdc.Config{AnyTransit: true})
	for _, pair := range [][2]*kdc.KDC{{home, hub}, {hub, away}} {
		for _, k := range pair {
			k.Admin(t, "addprinc -pw shared krbtgt/"+pair[1].Realm+"@"+pair[0].Realm)
		}
	}
	capaths := filepath.Join(t.TempDir(), "krb5.conf")
	const listed = "[capaths]\nHOME.EXAMPLE = {\n" + kdc.Realm + " = HUB.EXAMPLE\n}\n"
	must(t, os.WriteFile(capaths, []byte(listed), 0o600))
	s, cache := serve(t, ServerConfig{Keytab: away.Keytab(t, service)}), home.Login(t, "alice")
	fetch := home.Command("kvno", "-c", cache, service+"@"+away.Realm)
	fetch.Env = append(fetch.Env, "KRB5_CONFIG="+strings.Join([]string{home.ConfigFile, hub.ConfigFile, away.ConfigFile, capaths}, ":"))
	lab.Output(t, fetch)

	creds := gss.Credentials{Config: home.ConfigFile, Cache: cache}
	t.Setenv("KRB5_CONFIG", capaths)
	must(t, os.WriteFile(capaths, nil, 0o600))
	_, err := NewClient(t.Context(), s.dial(t, "127.0.0.1"), ClientConfig{Credentials: creds, Service: service})
	wantError(t, err, "add it to [capaths] in the server's krb5.conf")
	must(t, os.WriteFile(capaths, []byte(listed), 0o600))
	wantCaller(t, s.client(t, creds, oncrpc.Integrity), "alice@HOME.EXAMPLE", oncrpc.Integrity)
}
