//go:build linux

package manual

import (
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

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
			lab.WantText(t, client.Try(t, "fedgate client add /proj gw1.example.com:/proj").Stderr, "`systemctl start autofs`")
			// The remedy takes automount's last map away, which must not stop it.
			client.Run(t, "systemctl start autofs")
			const other = "fedgate client add /proj gw1.example.com:/ --options ro"
			client.WantFailure(t, other, "first run `fedgate client rm /proj`")
			lab.WantLines(t, client.Run(t, "exec 2>&1; fedgate client rm /proj; "+other+"; cat /proj/proj/apollo/hello"), "Hello from fs1.example.com")
			lab.WantMatches(t, client.Try(t, "fedgate client add /proj/proj gw1.example.com:/proj").Stderr, `\Afedgate: /proj is set up for`)
			lab.WantText(t, client.Try(t, "fedgate client add /proj gw1.example.com:/").Stderr, "were ro, and are now none")
			client.Run(t, "fedgate client rm /proj; systemctl is-active autofs")
			lab.WantMatches(t, client.Run(t, p.section(t, "Add a directory").script(t)+fstab.script(t)),
				`(?m)^hello$`, `/proj/apollo +nfs://fs1.example.com:2050//export/apollo .* old`, `mount -t nfs -o nosuid,nodev,port=2050 fs1`)
			client.Write(t, "/etc/fstab", fstab.blocks(t, "fstab")[0])
			// mount.nfs would report success here, and mount nothing.
			const again = "fedgate client mount gw1.example.com:/proj/apollo /mnt"
			client.Run(t, "mount -t nfs -o port=2050 fs1.example.com:/export /mnt")
			client.WantFailure(t, again, "unmount that first")
			client.Run(t, "umount /mnt; "+again+"; test -f /mnt/hello")
			lab.WantText(t, client.Run(t, "fedgate client add /mnt gw1.example.com:/proj/apollo 2>&1"), "which this does not replace")
			client.Run(t, "systemctl stop autofs; fedgate client rm /mnt")
			// The second "mount -a" must not mount it again.
			lab.WantLines(t, client.Run(t, "mount -a; mount -a; findmnt -n -o TARGET /srv/apollo; umount /srv/apollo"), "/srv/apollo")
		})
		t.Run("a boot while the gateways are down", func(t *testing.T) {
			g.Crash(t)
			client := site.Boot(t, "autofs.service")
			const hello = "Hello from fs1.example.com"
			lab.WantLines(t, client.Run(t, "systemctl start autofs; cat /proj/apollo/hello /opt/apollo/hello /srv/apollo/hello"), hello, hello, hello)
			undo := "exec 3</proj/apollo/hello; " + p.section(t, "Undo it").script(t)
			client.WantFailure(t, undo, "/proj is no longer set up, but is in use; once it is not, run `systemctl reload autofs`")
			client.Run(t, "while grep -qE ' /proj |fedgate-hold' /proc/mounts; do systemctl reload autofs; sleep 2; done")
			lab.WantLines(t, client.Run(t, "findmnt -ln -o TARGET -t nfs4,autofs"), "/srv/apollo")
		})
	}, "ip", "systemctl", "findmnt", "automount")
}

// TestMigratingFromAutofs moves the page's site, and compares its client before and after.
func TestMigratingFromAutofs(t *testing.T) {
	guest.RunFor(t, 10*time.Minute, func(t *testing.T) {
		p, s := readPage(t, "docs/tasks/migrating.md").section(t, "From autofs"), site.New(t)
		// For an entry that names no version, Debian's automount tries a server only if that answers to NFSv3.
		s.FileServerWith(t, "fs1.example.com", site.NFSD{Only: "3,4"}, "/export/home/alice", "/export/home/bob", "/export/apollo", "/export/tools/x86_64")
		s.FileServerWith(t, "fs2.example.com", site.NFSD{Only: "4.0"}, "/export/guest", "/export/tools/x86_64")
		s.FileServerWith(t, "old.example.com", site.NFSD{Only: "3"}, "/archive")
		g, copies := s.Gateway(t, "gw1.example.com", "gw2.example.com"), t.TempDir()
		for _, block := range p.blocks(t, "") {
			name := strings.TrimPrefix(lab.Lines(block)[0], "# ")
			site.Here.Write(t, copies+"/"+name, block)
			site.Here.Write(t, "/etc/"+name, block)
		}
		site.CleanUpClient(t)
		client := site.Boot(t, "autofs.service")
		client.Run(t, "systemctl start autofs")

		look := func(t *testing.T) []string {
			t.Helper()
			return lab.Lines(client.Run(t, `for dir in /home/alice /home/bob /home/guest /proj/apollo /proj/archive /tools; do
				echo "$(<$dir/hello) $(grep " $dir nfs" /proc/mounts)"; done`))
		}
		before := look(t)
		lab.WantMatches(t, strings.Join(before, "\n"), `from fs1.* /home/bob nfs4 rw,nosuid,nodev,.*vers=4\.2`, `from fs2.* /home/guest nfs4 ro,.*vers=4\.0`,
			`from old.* /proj/archive nfs .*vers=3.*soft`, `from fs1.* /tools nfs4 ro,relatime`)

		command, _, _ := strings.Cut(strings.TrimPrefix(p.blocks(t, "console")[0], "$ "), "\n")
		printed := regexp.MustCompile(`(?m)^ +(fedgate client add .*\n)`).FindAllString(typeAt(t, g, copies, command), -1)
		t.Log(client.Run(t, "exec 2>&1\n"+p.script(t)+strings.Join(printed, "")))
		client.Run(t, "systemctl is-active autofs; while grep -q fedgate-hold /proc/mounts; do systemctl reload autofs; sleep 2; done")
		t.Run("through the gateway", func(t *testing.T) { lab.WantLines(t, strings.Join(look(t), "\n"), before...) })

		g.Crash(t)
		t.Run("with the gateway killed", func(t *testing.T) {
			lab.WantLines(t, strings.Join(look(t), "\n"), before...)
			client.Run(t, "systemctl restart autofs; if grep ' nfs' /proc/mounts | grep example.com; then exit 1; fi")
			lab.WantLines(t, strings.Join(look(t), "\n"), before...)
			if n := strings.Count(client.Run(t, "fedgate client status"), "remembered"); n != len(before) {
				t.Errorf("%d of %d mounts are from a remembered answer", n, len(before))
			}
		})
	}, "ip", "systemctl", "automount", "rpcbind", "rpcinfo")
}
