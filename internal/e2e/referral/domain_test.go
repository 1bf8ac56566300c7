//go:build linux

package referral

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/kdc"
	"github.com/fedgate/fedgate/internal/lab/rig"
)

const exampleRoot = "/.domainroot/example.test"

// startDNS runs dnsmasq with the given records and no upstream server.
func startDNS(t *testing.T, address string, records ...string) {
	t.Helper()
	host, port, err := net.SplitHostPort(address)
	lab.Must(t, err)
	args := []string{
		"--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--no-hosts", "--local=/#/",
		"--bind-interfaces", "--listen-address=" + host, "--port=" + port,
	}
	lab.Start(t, lab.Command("dnsmasq", append(args, records...)...)).Await(t, "started, version")
}

// srvRecords returns dnsmasq's flags for an SRV record and its target's address.
func srvRecords(domain, target, address string, priority, weight int) []string {
	host, port, _ := net.SplitHostPort(address)
	return []string{
		fmt.Sprintf("--srv-host=_nfs-domainroot._tcp.%s,%s,%s,%d,%d", domain, target, port, priority, weight),
		"--host-record=" + target + "," + host,
	}
}

// muteListener accepts connections, in the kernel, and never answers.
func muteListener(t *testing.T, address string) net.Listener {
	t.Helper()
	l, err := net.Listen("tcp", address)
	lab.Must(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return l
}

func TestDomainThroughDNS(t *testing.T) {
	t.Parallel()
	lab.Need(t, "dnsmasq")
	start := func(domains ...string) *lab.Gateway {
		g := lab.StartGateway(t, lab.GatewayConfig{})
		for _, domain := range domains {
			g.Run(t, "domain", "add", domain)
		}
		rig.AddJunction(t, g, exampleRoot+"/home/a", "127.0.0.2:/a")
		return g
	}
	a, b := start("example.test", "sick.test", "heavy.test"), start("example.test", "heavy.test")
	for i := range 300 { // several pages of READDIR
		for _, g := range []*lab.Gateway{a, b} {
			rig.AddJunction(t, g, fmt.Sprintf("%s/many/%0200d", exampleRoot, i), "127.0.0.2:/a")
		}
	}
	mute := muteListener(t, "127.0.0.1:0")
	spare := muteListener(t, "127.0.0.53:0")
	dns := spare.Addr().String()
	lab.Must(t, spare.Close())
	startDNS(t, dns, slices.Concat(
		srvRecords("example.test", "a.example.test", a.Addr(), 1, 0),
		srvRecords("example.test", "b.example.test", b.Addr(), 2, 0),
		srvRecords("heavy.test", "light.heavy.test", a.Addr(), 0, 1),
		srvRecords("heavy.test", "big.heavy.test", b.Addr(), 0, 65535),
		srvRecords("sick.test", "refusing.sick.test", "127.0.0.1:1", 0, 0),
		srvRecords("sick.test", "mute.sick.test", mute.Addr().String(), 1, 0),
		srvRecords("sick.test", "rootless.sick.test", b.Addr(), 2, 0),
		srvRecords("sick.test", "nameless.sick.test", a.Addr(), 3, 0)[:1],
		srvRecords("sick.test", "well.sick.test", a.Addr(), 4, 0),
		srvRecords("dead.test", "refusing.sick.test", "127.0.0.1:1", 0, 0)[:1],
		[]string{"--srv-host=_nfs-domainroot._tcp.none.test"},
	)...)
	expect := func(t *testing.T, status int, args string, patterns ...string) {
		t.Helper()
		result := a.Try(t, append(strings.Fields(args), "--dns-server", dns)...)
		for _, pattern := range patterns {
			if result.Status != status || !regexp.MustCompile(pattern).MatchString(result.Stdout+result.Stderr) {
				t.Errorf("%s: %v\nwant status %d and %s", args, result, status, pattern)
			}
		}
	}

	t.Run("automount", func(t *testing.T) {
		_, port, _ := net.SplitHostPort(a.Addr())
		expect(t, 0, "automount sick.test", "^-fstype=nfs4,port="+port+",nosuid,nodev well.sick.test:/.domainroot/sick.test\n$")
		expect(t, 0, "automount EXAMPLE.test --domain example.test", "a.example.test:"+exampleRoot)
		expect(t, 0, "automount heavy.test", "big.heavy.test:")
		expect(t, 1, "automount dead.test", "no server of dead.test", "refused")
		expect(t, 1, "automount none.test", `has the target "\."`)
		expect(t, 1, "automount unknown.test", "DNS has no SRV record")
	})
	t.Run("check", func(t *testing.T) {
		expect(t, 1, "domain check sick.test",
			`refusing.*refused`, `mute.*did not answer`, `rootless.*does not export`, `nameless.*no such host`, `well.*ok, 0 entries`)
		expect(t, 0, "domain check example.test", `a.example.test.*ok, 303 entries`, `b.example.test.*ok, 303 entries`)
		expect(t, 0, "domain check example.test --max-entries 5", `ok in its first 5 entries`)
		b.Run(t, "mkdir", exampleRoot+"/zebra")
		expect(t, 1, "domain check example.test", `b.example.test.*disagrees with a.example.test.*zebra" is a directory here, and missing there`)
		b.Run(t, "junction", "rm", exampleRoot+"/home/a")
		rig.AddJunction(t, b, exampleRoot+"/home/a", "127.0.0.3:/a")
		expect(t, 1, "domain check example.test", `home/a" is a junction to \["127.0.0.3:/a"\] here`)
	})
}

func TestDomainCheckWithKerberos(t *testing.T) {
	t.Parallel()
	lab.Need(t, "dnsmasq")
	k := kdc.Start(t, kdc.Config{})
	g := lab.StartGateway(t, lab.GatewayConfig{Args: []string{"--keytab", k.Keytab(t, "nfs/a.example.test"), "--nfs-sec", "krb5p"}, Env: k.Env("")})
	g.Run(t, "domain", "add", "example.test")
	rig.AddJunction(t, g, exampleRoot+"/home/a", "127.0.0.2:/a")
	spare := muteListener(t, "127.0.0.53:0")
	lab.Must(t, spare.Close())
	startDNS(t, spare.Addr().String(), srvRecords("example.test", "a.example.test", g.Addr(), 1, 0)...)

	check := []string{"domain", "check", "example.test", "--dns-server", spare.Addr().String()}
	lab.WantText(t, g.Try(t, check...).Stdout, "NFS4ERR_WRONGSEC", "run kinit")
	g.Env = k.Env(k.Login(t, "alice"))
	lab.WantText(t, g.Run(t, check...), "ok, 2 entries")
}

func TestAutofsFindsTheDomainRoot(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		guest.FileServer(t).Put(t, "/export/a/file", "found")
		g := guest.StartGateway(t, lab.GatewayConfig{Listen: []string{guest.NewAddress(t) + ":20490"}})
		for _, domain := range []string{"example.test", "down.test"} {
			g.Run(t, "domain", "add", domain)
			rig.AddJunction(t, g, "/.domainroot/"+domain+"/home/a", guest.OnFiles("/export/a"))
		}
		mute := muteListener(t, guest.NewAddress(t)+":2049")
		dns := guest.NewAddress(t)
		startDNS(t, dns+":53", slices.Concat(
			srvRecords("example.test", "gw.example.test", g.Addr(), 0, 0),
			srvRecords("down.test", "mute.down.test", mute.Addr().String(), 0, 0),
			srvRecords("down.test", "gw.down.test", g.Addr(), 1, 0),
		)...)
		guest.ReplaceFile(t, "/etc/resolv.conf", "nameserver "+dns+"\n", 0o644)

		// The files that we ship, as they are.
		script, err := os.ReadFile("../../../packaging/autofs/auto.fedgate")
		lab.Must(t, err)
		guest.ReplaceFile(t, "/etc/auto.fedgate", string(script), 0o755)
		master, err := filepath.Abs("../../../packaging/autofs/fedgate.autofs")
		lab.Must(t, err)
		lab.Must(t, os.Symlink(lab.Binary(t), "/usr/bin/fedgate"))
		t.Cleanup(func() { lab.Must(t, os.Remove("/usr/bin/fedgate")) })

		lab.Run(t, "modprobe", "autofs4")
		daemon := lab.Start(t, lab.Command("automount", "--foreground", "--verbose", "--dont-check-daemon", master))
		t.Cleanup(func() {
			daemon.Signal(t, syscall.SIGKILL)
			guest.Unmount(t, "/nfs4")
		})
		daemon.Await(t, "mounted indirect on /nfs4")

		for _, domain := range []string{"example.test", "down.test"} {
			if result := lab.Try(t, lab.Command("cat", "/nfs4/"+domain+"/home/a/file")); result.Stdout != "found" {
				t.Fatalf("%v\n%s", result, daemon.Log())
			}
			guest.WantSource(t, "/nfs4/"+domain, "gw."+domain+":/.domainroot/"+domain)
		}
		target := "/nfs4/example.test/home/a"
		lab.Must(t, os.WriteFile(target+"/new", nil, 0o644))
		for _, option := range []string{"nosuid", "nodev", "rw"} {
			if _, ok := guest.Mounts(t, target)[target].Options[option]; !ok {
				t.Errorf("the file server is mounted without %s", option)
			}
		}
		for _, key := range []string{".hidden", "unknown.test", "--help"} {
			lab.Must(t, lab.Absent("/nfs4/"+key+"/x"))
		}
	}, "automount", "dnsmasq")
}
