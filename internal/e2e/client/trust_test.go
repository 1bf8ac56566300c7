//go:build linux

package client

import (
	"fmt"
	"net"
	"os"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/kdc"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/lab/site"
	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// lie is a junction as a mock gateway tells it, with nothing checked.
type lie struct {
	options, host string
	path          []string
}

// startMock runs a gateway whose root lists the names, and returns its address. It is
// written from the manual's XDR.
func startMock(t *testing.T, junctions map[string]lie, names ...string) string {
	answer := func(c *oncrpc.Call) error {
		path, err := pathname.Decode(&c.Args)
		_, name := path.Split()
		e := &c.Reply
		texts := func(list []string, each func(*xdr.Encoder)) {
			e.Uint32(uint32(len(list)))
			for _, text := range list {
				e.Text(text)
				each(e)
			}
		}
		if path.IsRoot() {
			e.Pair(2, 0)
			e.Pair(0, 0)
			texts(names, func(e *xdr.Encoder) { e.Pair(3, 0) })
			e.Pair(0, 0)
			return err
		}
		e.Pair(3, 0)
		e.Text(junctions[name].options)
		e.Uint32(1)
		e.Text(junctions[name].host)
		e.Uint32(2049)
		texts(junctions[name].path, func(*xdr.Encoder) {})
		e.Pair(1, 0)
		e.Pair(0, 0)
		return err
	}
	server := oncrpc.NewServer(oncrpc.ServerConfig{Programs: []oncrpc.Program{
		{Number: pathinfo.Program, Version: pathinfo.Version, Handler: oncrpc.HandlerFunc(answer)},
	}})
	l, err := net.Listen("tcp", "127.0.0.1:0")
	lab.Must(t, err)
	go func() { _ = server.Serve(l) }()
	t.Cleanup(func() { lab.Must(t, server.Close()) })
	return l.Addr().String()
}

func TestHostileGateway(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		const host, odd = guest.FileServerIPv4, "a,suid -o dev $(id) \"&\n"
		files, a := guest.FileServer(t), []string{"a"}
		files.Put(t, "/a/hello", "a")
		files.Put(t, "/"+odd+"/hello", "odd")
		refused := map[string]lie{
			"bind":   {"bind", host, a},
			"option": {"", "-osuid", a},
			"dotdot": {"", host, []string{"a", "..", "a"}},
		}
		junctions := map[string]lie{
			"lifts": {"rw,suid,dev,exec,sec=none,bg", host, a},
			"path":  {"", host, []string{odd}},
		}
		for name, l := range refused {
			junctions[name] = l
		}
		automount := site.StartAutomount(t)
		gateway := startMock(t, junctions, "+auto.master", "x -fstype=bind :etc", "y\nlifts -fstype=bind :etc", `z\`, "*", "lifts")
		add(t, "/hostile", gateway+":/", "--options", "ro,noexec,sec=sys")
		lab.Must(t, lab.Lists("/hostile", "+auto.master", "lifts", "x -fstype=bind :etc"))
		wantMount(t, "/hostile/lifts", guest.OnFiles("/a"), "ro", "nosuid", "nodev", "noexec", "sec=sys")
		wantMount(t, "/hostile/path", guest.OnFiles("/"+odd), "nosuid", "nodev")
		for name := range refused {
			wantNoEntry(t, "/hostile/"+name)
		}
		automount.Await(t, fmt.Sprintf("(?s)(its answer is refused.*){%d}", len(refused)))
	}, "automount")
}

// TestKerberosAndDNS has both, since Kerberos needs the name that the SRV record gives.
func TestKerberosAndDNS(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		guest.FileServer(t).Put(t, "/a/hello", "a")
		host, plainHost, dns := guest.NewAddress(t), guest.NewAddress(t), guest.NewAddress(t)
		name := func(host string) string { return "gateway" + strings.ReplaceAll(host, ".", "-") + ".test" }
		k, keytab := site.KerberizeGuest(t, host, plainHost)
		for path, from := range map[string]string{"/etc/krb5.conf": k.ConfigFile, "/etc/krb5.keytab": k.Keytab(t, "host/guest")} {
			content, err := os.ReadFile(from)
			lab.Must(t, err)
			guest.ReplaceFile(t, path, string(content), 0o600)
		}
		lab.Start(t, lab.Command("dnsmasq", "--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--no-hosts", "--local=/#/", "--bind-interfaces",
			"--listen-address="+dns, "--srv-host=_nfs-domainroot._tcp.example.test,"+name(host)+",2049")).Await(t, "started, version")
		guest.ReplaceFile(t, "/etc/resolv.conf", "nameserver "+dns+"\n", 0o644)

		g := guest.StartGateway(t, lab.GatewayConfig{Listen: []string{host + ":2049"}, Args: []string{"--keytab", keytab, "--nfs-sec", "krb5p"}})
		const location = guest.FileServerName + ":/a"
		g.Run(t, "domain", "add", "example.test")
		g.Run(t, "junction", "add", "/.domainroot/example.test/a", location, "--options", "sec=krb5")
		site.StartAutomount(t)
		add(t, "/example", "example.test")
		wantMount(t, "/example/a", location, "sec=krb5")

		// A client that insists on Kerberos does not believe a gateway without it.
		plain := guest.StartGateway(t, lab.GatewayConfig{Listen: []string{plainHost + ":2049"}})
		rig.AddJunction(t, plain, "/a", location)
		lab.WantText(t, fedgate(t, "client", "add", "/plain", name(plainHost)+":/a", "--options", "sec=krb5").Stderr, "does not accept Kerberos")
	}, append(kdc.Programs(), "rpc.gssd", "rpc.svcgssd", "automount", "dnsmasq")...)
}
