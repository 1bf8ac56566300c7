//go:build linux

package manual

import (
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/site"
)

const readOnly = "Read-only file system"

// makeExport changes a file server's export from one access to another, in its file only.
func makeExport(t *testing.T, server site.Machine, from, to string) {
	t.Helper()
	server.Write(t, "/etc/exports", strings.Replace(server.Run(t, "cat /etc/exports"), "("+from, "("+to, 1))
}

func TestReadmeTranscript(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		s := site.New(t)
		s.FileServer(t, "files.test", "rw", "/export/apollo")
		mirror := s.FileServer(t, "mirror.test", "ro", "/export/apollo")
		s.Name(t, guest.NewAddress(t), "gw.test")

		var g *lab.Gateway
		for _, step := range regexp.MustCompile(`(?m)^\w+# `).Split(readPage(t, "README.md").blocks(t, "console")[0], -1)[1:] {
			line, want, _ := strings.Cut(step, "\n")
			var got string
			switch words := strings.Fields(line); {
			case line == "fedgate serve --listen gw.test:2049 &":
				g = lab.StartGateway(t, lab.GatewayConfig{Listen: words[3:4]})
				defer guest.Unmount(t, "/mnt") // while the gateway runs
			case words[0] == "fedgate":
				got = g.Run(t, words[1:]...)
			default:
				got = site.Here.Run(t, line)
			}
			if got != want {
				t.Errorf("%s printed\n%s\nwant\n%s", line, got, want)
			}
		}

		// The example is safe: a drain does not split the data.
		const junction = "/mnt/proj/apollo"
		site.Here.Run(t, "touch "+junction+"/new; umount "+junction)
		g.Run(t, "drain", "files.test")
		site.Here.WantHello(t, junction, "mirror.test")
		site.Here.WantFailure(t, "touch "+junction+"/split", readOnly)

		// It is the export that makes it so, and not the flag.
		makeExport(t, mirror, "ro", "rw")
		mirror.Run(t, "exportfs -ra")
		site.Here.Run(t, "umount "+junction+"; touch "+junction+"/split")
		mirror.Run(t, "test -e /srv/export/apollo/split")
	}, "ip")
}

func TestSettingUpAClient(t *testing.T) {
	guest.RunFor(t, 10*time.Minute, func(t *testing.T) {
		p, s := readPage(t, "docs/getting-started/clients.md"), site.New(t)
		s.FileServer(t, "fs1.example.com", "rw", "/export/apollo", "/export/home/alice", "/export/old")
		g := s.Gateway(t, "gw.example.com")
		typeAt(t, g, "/", readPage(t, "docs/getting-started/first-namespace.md").section(t, "Add junctions").script(t))
		g.Run(t, "junction", "add", "/old/a", "fs1.example.com:/export/old")
		atBoot, other := p.section(t, "Mount at boot, /home included"), p.section(t, "Give one part other options")
		fstab := atBoot.blocks(t, "fstab")[0]
		guest.ReplaceFile(t, "/etc/fstab", "", 0o644)
		wantMounts := func(t *testing.T, client site.Machine) {
			t.Helper()
			for _, dir := range []string{"/home/alice", "/proj/apollo"} {
				client.WantHello(t, dir, "fs1.example.com")
				lab.WantMatches(t, client.Run(t, "findmnt -n -o OPTIONS "+dir), `^rw,nosuid,nodev,.*vers=4\.2`)
			}
		}

		t.Run("by hand", func(t *testing.T) {
			client := site.Isolate(t, "--mount")
			lab.WantText(t, client.Run(t, p.section(t, "Mount by hand").script(t)), "hello\n", "fs1.example.com:/export/apollo")
			if left := client.Try(t, "findmnt -t nfs4").Stdout; left != "" {
				t.Errorf("still mounted:\n%s", left)
			}
		})
		t.Run("with systemd", func(t *testing.T) {
			client := site.Boot(t)
			client.Write(t, "/etc/fstab", fstab)
			client.Run(t, atBoot.script(t))
			wantMounts(t, client)
			client.Write(t, "/etc/fstab", fstab+other.blocks(t, "fstab")[0])
			client.Run(t, other.script(t))
			lab.WantText(t, client.Run(t, "cat /old/a/hello; findmnt -n -o OPTIONS /old/a"), "vers=4.0")

			client.Run(t, "test -d /home/nobody; mkdir -p /home/nobody")
			client.WantFailure(t, "ls /home/nobody/", "No such file or directory")
		})
		site.Here.Write(t, "/etc/fstab", fstab)
		t.Run("with mount -a", func(t *testing.T) {
			client := site.Isolate(t, "--mount")
			client.Run(t, "mkdir -p /proj /home; mount -a")
			wantMounts(t, client)
		})
		t.Run("a boot while the gateway is down", func(t *testing.T) {
			g.Stop(t)
			client := site.Boot(t)
			client.WantFailure(t, "cat /home/alice/hello", "No such device")
			g.Restart(t)
			wantMounts(t, client)
		})
	}, "ip", "systemctl", "findmnt")
}
