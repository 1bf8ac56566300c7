//go:build linux

package manual

import (
	"os"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/lab/site"
)

func TestSettingUpFedgateClient(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		p, s := readPage(t, "docs/getting-started/fedgate-client.md"), site.New(t)
		s.FileServerWith(t, "fs1.example.com", site.NFSD{Port: 2050}, "/export/apollo")
		g := s.Gateway(t, "gw1.example.com", "gw2.example.com")
		rig.AddJunction(t, g, "/proj/apollo", "nfs://fs1.example.com:2050//export/apollo")
		site.CleanUpClient(t)
		lab.Must(t, os.MkdirAll("/srv/apollo", 0o755))
		guest.ReplaceFile(t, "/etc/fstab", "", 0o644)
		fstab := p.section(t, "Mount one junction without autofs")

		t.Run("set-up", func(t *testing.T) {
			client := site.Boot(t, "autofs.service")
			lab.WantMatches(t, client.Run(t, p.section(t, "Add a directory").script(t)+fstab.script(t)),
				`(?m)^hello$`, `/proj/apollo +nfs://fs1.example.com:2050//export/apollo .* old`, `mount -t nfs -o nosuid,nodev,port=2050 fs1`)
			client.Write(t, "/etc/fstab", fstab.blocks(t, "fstab")[0])
			// The second "mount -a" must not mount it again.
			lab.WantLines(t, client.Run(t, "mount -a; mount -a; findmnt -n -o TARGET /srv/apollo; umount /srv/apollo"), "/srv/apollo")
		})
		t.Run("a boot while the gateways are down", func(t *testing.T) {
			g.Crash(t)
			client := site.Boot(t, "autofs.service")
			const hello = "Hello from fs1.example.com"
			lab.WantLines(t, client.Run(t, "systemctl start autofs; cat /proj/apollo/hello /opt/apollo/hello /srv/apollo/hello"), hello, hello, hello)
			lab.WantLines(t, client.Run(t, p.section(t, "Undo it").script(t)+"findmnt -ln -o TARGET -t nfs4"), "/srv/apollo")
		})
	}, "ip", "systemctl", "findmnt", "automount")
}
