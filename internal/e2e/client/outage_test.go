//go:build linux

package client

import (
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/lab/site"
	"github.com/fedgate/fedgate/internal/lab/slapd"
)

func TestOutages(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		files, g := guest.FileServer(t), startGateway(t)
		for _, dir := range []string{"/a", "/home/alice", "/home/bob", "/home/carol"} {
			files.Put(t, dir+"/hello", dir)
		}
		onFiles, silent, dead := guest.OnFiles("/a"), silentServer(t), guest.NewAddress(t)
		for _, path := range []string{"/proj/used", "/proj/unused", "/proj/removed", "/proj/home/carol"} {
			rig.AddJunction(t, g, path, onFiles)
		}
		rig.AddJunction(t, g, "/proj/home/*", guest.OnFiles("/home/&"))
		automount := site.StartAutomount(t)
		add(t, "/proj", dead+","+g.Addr()+":/proj", "--options", noStatd)

		t.Run("locations", func(t *testing.T) {
			g.Run(t, "junction", "add", "/proj/copies", silent+":/a", dead+":/a", guest.OnFiles("/none"), "--mirror", onFiles)
			wantMount(t, "/proj/copies", onFiles, "ro")
			lab.WantText(t, automount.Log(), silent+" does not answer")
		})
		t.Run("a silent gateway", func(t *testing.T) {
			dir := lab.ShortTempDir(t)
			defer guest.Unmount(t, dir)
			lab.Run(t, "mount", "-t", "fedgate", "-o", "allow=dev,noexec", silent+","+g.Addr()+":/proj/used", dir)
			wantMount(t, dir, onFiles, "nosuid", "!nodev", "noexec")
		})
		t.Run("an NSDB", func(t *testing.T) {
			nsdb := slapd.Start(t, slapd.Config{})
			rig.AddLDAPJunction(t, g, "/proj/ldap", nsdb.AddFileset(t, 0, "nfs://"+guest.FileServerIPv4+"//a"))
			wantMount(t, "/proj/ldap", onFiles)
			guest.Unmount(t, "/proj/ldap")
			nsdb.Stop(t)
			wantMount(t, "/proj/ldap", onFiles)
			automount.Await(t, "could not ask the junction's NSDB")
		})
		t.Run("no gateway", func(t *testing.T) {
			wantMount(t, "/proj/used", onFiles)
			wantMount(t, "/proj/home/alice", guest.OnFiles("/home/alice"))
			wantMount(t, "/proj/removed", onFiles)
			guest.Unmount(t, "/proj/removed")
			removeJunction(t, g, "/proj/removed")
			wantNoEntry(t, "/proj/removed")

			g.Crash(t)
			wantMount(t, "/proj/used", onFiles)
			automount.Reboot(t, "/proj")
			wantMount(t, "/proj/used", onFiles, "nosuid")
			wantMount(t, "/proj/home/alice", guest.OnFiles("/home/alice"))
			wantMount(t, "/proj/home/bob", guest.OnFiles("/home/bob"))
			wantNoEntry(t, "/proj/home/carol") // not the wildcard's
			wantNoEntry(t, "/proj/removed")
			status := fedgate(t, "client", "status").Stdout
			lab.WantMatches(t, status, `/proj/used +`+onFiles+` +nosuid,nodev,nolock +\w+ old, remembered\n`)
			if strings.Count(status, "remembered") != 3 {
				t.Errorf("the status is\n%s", status)
			}
			g.Restart(t)
			wantMount(t, "/proj/unused", onFiles)
		})
	}, "automount", "slapd")
}
