//go:build linux

package manual

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/pki"
	"github.com/fedgate/fedgate/internal/lab/site"
)

func TestUsingTLS(t *testing.T) {
	site.NeedTLSHD(t)
	t.Setenv("FEDGATE_KERNEL", "6.12") // 6.1 has no TLS
	guest.RunFor(t, 10*time.Minute, func(t *testing.T) {
		page, s, ca := readPage(t, "docs/tasks/tls.md"), site.New(t), pki.NewAuthority(t)
		s.Name(t, site.Address, "client.example.com") // tlshd wants a name for its client
		fs := s.FileServer(t, "fs1.example.com", "rw", "/secret-export")
		s.FileServer(t, "broken.example.com", "rw", "/secret-export")
		own, serverConfig := ca.Issue(t, "fs1.example.com"), t.TempDir()+"/tlshd.conf"
		read := func(path string) string {
			text, err := os.ReadFile(path)
			lab.Must(t, err)
			return string(text)
		}
		install := func(m site.Machine, dir, name string, c pki.Certificate) {
			m.Write(t, dir+"/ca.pem", read(ca.File))
			m.Write(t, dir+"/"+name+".pem", read(c.File))
			m.Write(t, dir+"/"+name+".key", read(c.KeyFile))
		}
		install(fs, "/run", "server", own)
		fs.Run(t, "chmod 600 /run/server.key; mkdir -p $(dirname "+serverConfig+")")
		fs.Write(t, serverConfig, "[authenticate.server]\nx509.truststore=/run/ca.pem\nx509.certificate=/run/server.pem\nx509.private_key=/run/server.key\n")
		fs.TLSHD(t, serverConfig)

		gw, settings := s.GatewayMachine(t, "gw.example.com"), page.blocks(t, "toml")
		install(gw, "/etc/fedgate", "gateway", ca.Issue(t, "gw.example.com"))
		gw.Write(t, "/etc/fedgate/fedgate.toml", settings[0])
		g := gw.Serve(t)
		gw.Run(t, `fedgate junction add /proj/a fs1.example.com:/secret-export
			fedgate junction add /proj/secret-junction broken.example.com:/secret-export fs1.example.com:/secret-export`)

		client := site.Here
		coverInGuest(t, "/etc/fedgate", "tmpfs", "")
		install(client, "/etc/fedgate", "client", ca.Issue(t, "client.example.com"))
		client.Run(t, "chmod 600 /etc/fedgate/client.key")
		guest.ReplaceFile(t, "/etc/tlshd.conf", page.blocks(t, "ini")[0], 0o644)
		client.TLSHD(t, "/etc/tlshd.conf")
		defer guest.Unmount(t, "/mnt")
		lab.WantText(t, client.Run(t, page.section(t, "Mount with it").script(t)+"cat /mnt/proj/a/hello; findmnt /mnt/proj/a"), "Hello from fs1", "xprtsec=tls")
		guest.Unmount(t, "/mnt")

		check := page.section(t, "Check the file servers").script(t)
		lab.Eventually(t, func() error {
			if out := gw.Run(t, "fedgate explain /proj/secret-junction --client 192.0.2.100 --tls"); !strings.Contains(out, "completes no handshake") {
				return errors.New(out)
			}
			return nil
		})
		lab.WantMatches(t, gw.Try(t, check).Stdout, `tls: broken.example.com\n.*completes no handshake`, `1 fault`)

		// Each kind of mount comes while the weaker ones are there.
		captured := site.Capture(t)
		for _, version := range []string{"4.0", "4.2"} {
			t.Run(version, func(t *testing.T) {
				for _, xprtsec := range []string{"none", "tls", "mtls"} {
					mnt := guest.Mount(t, "gw.example.com:2049", "/", "vers="+version, "xprtsec="+xprtsec)
					lab.Must(t, lab.Lists(mnt+"/proj", "a", "secret-junction"))
					if xprtsec != "none" {
						lab.Must(t, lab.Holds(mnt+"/proj/secret-junction/hello", "Hello from fs1.example.com\n"))
					}
					packets := captured()
					if seen := bytes.Contains(packets, []byte("secret-")); seen != (xprtsec == "none") || len(packets) == 0 {
						t.Errorf("with xprtsec=%s, is a name among the %d bytes captured: %v", xprtsec, len(packets), seen)
					}
					if got := guest.Mounts(t, mnt)[mnt].Options["xprtsec"]; xprtsec != "none" && got != xprtsec {
						t.Errorf("a mount with xprtsec=%s has %q", xprtsec, got)
					}
				}
			})
		}

		lab.Must(t, g.Kill())
		gw.Write(t, "/etc/fedgate/fedgate.toml", settings[0]+settings[1])
		gw.Serve(t)
		const mount = "mount -t nfs4 -o retry=0,xprtsec=%s gw.example.com:/ /mnt"
		for _, xprtsec := range []string{"none", "tls"} {
			client.WantFailure(t, fmt.Sprintf(mount, xprtsec), "access denied by server")
		}
		client.Run(t, fmt.Sprintf(mount, "mtls"))
		client.WantHello(t, "/mnt/proj/a", "fs1.example.com")
		guest.Unmount(t, "/mnt")

		site.CleanUpClient(t)
		lab.WantText(t, client.Run(t, "fedgate client mount gw.example.com:/proj/a /mnt --dry-run"), "fs1.example.com:/secret-export")
		lab.WantText(t, client.Run(t, "fedgate client mount gw.example.com:/proj/secret-junction /mnt -o xprtsec=tls; cat /mnt/hello; findmnt /mnt"),
			"Hello from fs1", "xprtsec=tls")
	}, "setpriv", "ip")
}
