//go:build linux

package observe

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/lab/slapd"
	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
)

// answering is a file server that has one status for every call.
type answering nfsproto.Status

func (a answering) ServeRPC(c *oncrpc.Call) error {
	c.Reply.Uint32(uint32(a))
	c.Reply.Text("")
	c.Reply.Uint32(0)
	return nil
}

// everySecond leaves every second connection unanswered, until its peer closes it.
type everySecond struct{ net.Listener }

func (l everySecond) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	go func() {
		_, _ = io.Copy(io.Discard, c)
		_ = c.Close()
	}()
	return l.Listener.Accept()
}

// startAnswering returns the address of a new server on host.
func startAnswering(t *testing.T, host string, status nfsproto.Status, flaky bool) string {
	l, err := net.Listen("tcp", host+":0")
	lab.Must(t, err)
	if flaky {
		l = everySecond{l}
	}
	server := oncrpc.NewServer(oncrpc.ServerConfig{Programs: []oncrpc.Program{{Number: nfsproto.Program, Version: nfsproto.Version, Handler: answering(status)}}})
	go func() { _ = server.Serve(l) }()
	t.Cleanup(func() { _ = server.Close() })
	return l.Addr().String()
}

// awaitCommand repeats a command until it has this exit status, and its output matches each pattern.
func awaitCommand(t *testing.T, g *lab.Gateway, command string, status int, patterns ...string) {
	t.Helper()
	lab.Eventually(t, func() error {
		r := g.Try(t, strings.Fields(command)...)
		for _, pattern := range patterns {
			if r.Status != status || !regexp.MustCompile(pattern).MatchString(r.Stdout+r.Stderr) {
				return fmt.Errorf("%s: got %v, want status %d and %s", command, r, status, pattern)
			}
		}
		return nil
	})
}

func fetch(t *testing.T, g *lab.Gateway, path string) string {
	t.Helper()
	reply, err := http.Get("http://" + rig.Status(t, g).HTTP + path)
	lab.Must(t, err)
	defer reply.Body.Close()
	body, err := io.ReadAll(reply.Body)
	lab.Must(t, err)
	return string(body)
}

func TestUnreachableJunctions(t *testing.T) {
	t.Parallel()
	g := lab.StartGateway(t, lab.GatewayConfig{Args: []string{"--http-listen=127.0.0.1:0", "--probe-interval=200ms"}})
	refusing, delaying := startAnswering(t, "127.0.0.2", nfsproto.ErrPerm, false), startAnswering(t, "127.0.0.3", nfsproto.ErrDelay, false)
	flaky := startAnswering(t, "127.0.0.4", nfsproto.OK, true)
	at := func(server, path string) string { return "nfs://" + server + "/" + path }
	rig.AddJunction(t, g, "/good", at(refusing, "/a"), at(refusing, "/b"))
	g.Run(t, "ln", "good", "/link")
	awaitCommand(t, g, "servers", 0, refusing+` +up .* 1 +0\n`)
	awaitCommand(t, g, "status --check", 0, `^ok\n$`)

	rig.AddJunction(t, g, "/copied", at(delaying, "/c"), at(refusing, "/c"))
	rig.AddJunction(t, g, "/home/*", at(delaying, "/&"))
	rig.AddJunction(t, g, "/lost", at(flaky, "/d"), at(delaying, "/d"))
	awaitCommand(t, g, "status --check", 1, `unreachable junctions: 2\n`, delaying+` \(answers NFS4ERR_DELAY`, flaky+` \(accepts connections, but`, "`fedgate drain HOST`")
	awaitCommand(t, g, "status", 0, `unreachable: +2 `, `attention:`)
	awaitCommand(t, g, "status --check --json", 1, `"unreachable_junctions": 2`)
	awaitCommand(t, g, "find --unreachable", 0, `^/home/\*\n/lost\n$`)
	awaitCommand(t, g, "junction show /home/*", 0, `unreachable: +every location is down\ndown: +`+delaying+`: answers NFS4ERR_DELAY`)
	awaitCommand(t, g, "junction show /copied", 0, `builtin\S*\ndown: +`+delaying)

	for _, path := range []string{"/good", "/copied"} {
		g.Run(t, "resolve", g.Addr()+":"+path)
	}
	awaitCommand(t, g, "servers", 0, refusing+` +up .* 2 +1\n`, delaying+` +down .* 3 +0\n`, flaky+` +down .* 1 +0\n`)
	awaitCommand(t, g, "servers 127.0.0.3", 0, `\ASERVER.*\n`+delaying+` +down .* 3 +0\n\z`)
	awaitCommand(t, g, "servers 127.0.0.3:1", 0, `\ASERVER.*\n127.0.0.3:1 +unknown .*\n\z`)
	lab.WantText(t, fetch(t, g, "/metrics"), "\nfedgate_junctions_unreachable 2\n")
	lab.WantMatches(t, fetch(t, g, "/servers"), ">2 unreachable<", refusing+`</code>.*\n.*"Junctions">2<.*\n.*"Clients">1<`)

	for _, host := range []string{"127.0.0.3", "127.0.0.4"} {
		g.Run(t, "drain", host)
	}
	awaitCommand(t, g, "status --check", 1, `^problem: +unreachable junctions: 2\n.*\n.*needs attention\n$`)
	g.Run(t, "junction", "rm", "/home/*")
	g.Run(t, "location", "add", "/lost", at(refusing, "/d"))
	awaitCommand(t, g, "status --check", 0, `^ok\n$`)
	awaitCommand(t, g, "find --unreachable", 0, `^$`)

	rig.AddJunction(t, g, "/empty", "nfs://files.test:20490//e") // the gateway has no DNS
	awaitCommand(t, g, "resolve "+g.Addr()+":/empty", 1, "no locations")
	awaitCommand(t, g, "junction show /empty", 1, "the referral is empty.*only with an address")
	g.Stop(t)
	awaitCommand(t, g, "status --check", 1, "no gateway is running")
}

func TestAttentionForNSDB(t *testing.T) {
	t.Parallel()
	g, nsdb := lab.StartGateway(t, lab.GatewayConfig{}), slapd.Start(t, slapd.Config{TLS: true})
	fsn := nsdb.AddFileset(t, 0, "nfs://127.0.0.2//a")
	rig.AddLDAPJunction(t, g, "/a", fsn)
	nsdb.Stop(t)
	awaitCommand(t, g, "junction show /a", 1, "does not resolve")
	awaitCommand(t, g, "status --check", 1, `^problem: +NSDBs that failed.*`+nsdb.Name.String()+"\n.*`fedgate nsdb ls --check`")
	nsdb.Restart(t)
	awaitCommand(t, g, "nsdb ls --check", 0, nsdb.Name.String())
	awaitCommand(t, g, "status --check", 0, `^ok\n$`)

	g.Run(t, "nsdb", "add", nsdb.Name.String(), "--ca", nsdb.CAFile)
	nsdb.Renew(t, 29*24*time.Hour)
	awaitCommand(t, g, "nsdb ls --check", 0, nsdb.Name.String())
	awaitCommand(t, g, "status --check", 1, `^problem: +NSDBs whose certificates expire: `+nsdb.Name.String())
	nsdb.Renew(t, 31*24*time.Hour)
	awaitCommand(t, g, "nsdb ls --check", 0, nsdb.Name.String())
	awaitCommand(t, g, "status --check", 0, `^ok\n$`)
}
