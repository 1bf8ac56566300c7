//go:build linux

package client

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/lab/site"
)

// expire has automount unmount what is idle, until dir is gone.
func expire(t *testing.T, automount *site.Automount, dir string) {
	t.Helper()
	lab.Eventually(t, func() error {
		if left := guest.Mounts(t, dir); len(left) > 0 {
			automount.Signal(t, syscall.SIGUSR1)
			return fmt.Errorf("still mounted: %v", left)
		}
		return nil
	})
}

func TestNamespace(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		files, g := guest.FileServer(t), startGateway(t)
		files.Put(t, "/a/hello", "a")
		onFiles := guest.OnFiles("/a")
		const odd = "#a +b$HOME&'é:"
		for _, path := range []string{"/proj/a", "/proj/x/y/deep", "/proj/" + odd + "/" + odd, `/proj/q"r`, `/proj/s"t/a`, "/tools"} {
			rig.AddJunction(t, g, path, onFiles)
		}
		rig.AddJunction(t, g, "/proj/home/*", guest.OnFiles("/home/&"))
		g.Run(t, "options", "set", "/proj/x", "vers=4.1,noexec,soft")
		automount := site.StartAutomount(t)
		add(t, "/proj", g.Addr()+":/proj", "--options", noStatd)

		t.Run("directories", func(t *testing.T) {
			lab.Must(t, lab.Lists("/proj", odd, "a", "home", "x"))
			lab.Must(t, lab.Lists("/proj/x", "y"))
			lab.Must(t, lab.Lists("/proj/x/y", "deep"))
			lab.Run(t, "ls", "-l", "--color=always", "/proj/x/y")
			if mounted := nfsMounts(t, "/proj"); len(mounted) > 0 {
				t.Errorf("listing mounted %q", mounted)
			}
			wantMount(t, "/proj/a", onFiles, "rw", "nosuid", "nodev", "vers=4.2", "hard", "!noexec")
			wantMount(t, "/proj/x/y/deep", onFiles, "nosuid", "vers=4.1", "soft", "noexec")
			wantMount(t, "/proj/"+odd+"/"+odd, onFiles)
			wantMount(t, `/proj/q"r`, onFiles)
			wantNoEntry(t, `/proj/s"t`)
			automount.Await(t, "cannot have a directory named")
		})
		t.Run("changes", func(t *testing.T) {
			wantNoEntry(t, "/proj/x/new")
			rig.AddJunction(t, g, "/proj/x/new", onFiles)
			rig.AddJunction(t, g, "/proj/x/other", onFiles)
			wantMount(t, "/proj/x/new", onFiles)
			lab.Must(t, lab.Lists("/proj/x", "new", "other", "y"))
			removeJunction(t, g, "/proj/x/other")
			wantNoEntry(t, "/proj/x/other")
			lab.Must(t, lab.Lists("/proj/x", "new", "y"))

			// A directory that was entered, and has expired, becomes a junction.
			rig.AddJunction(t, g, "/proj/x/turns/a", onFiles)
			lab.Must(t, lab.Lists("/proj/x/turns", "a"))
			expire(t, automount, "/proj/x/turns")
			removeJunction(t, g, "/proj/x/turns/a")
			rig.AddJunction(t, g, "/proj/x/turns", onFiles)
			wantNoEntry(t, "/proj/x/miss")
			wantNoEntry(t, "/proj/x/miss")
			wantMount(t, "/proj/x/turns", onFiles)
			lab.Must(t, lab.Lists("/proj/x", "new", "turns", "y"))
		})
		t.Run("wildcards", func(t *testing.T) {
			site.Here.Run(t, "! test -d /proj/home/alice && ! mkdir -p /proj/home/alice")
			lab.Must(t, lab.Lists("/proj/home"))
			files.Put(t, "/home/alice/hello", "alice")
			wantMount(t, "/proj/home/alice", guest.OnFiles("/home/alice"))
		})
		t.Run("names that a user types", func(t *testing.T) {
			names := []string{"-o suid,dev 127.0.0.3:", "$(touch x);`id`&${HOST}\\\"'", "a\n-fstype=bind :etc"}
			for _, name := range names {
				files.Put(t, "/home/"+name+"/hello", name)
			}
			// All at once, as on a machine with many users.
			cmd := lab.Command("sh", "-c", `for name; do (test "$(cat "/proj/home/$name/hello" 2>/dev/null)" = "$name" && echo found) & done; wait`, "sh")
			cmd.Args = slices.Concat(cmd.Args, names, []string{"*", "\xff", ".hidden"})
			cmd.Dir, cmd.SysProcAttr = "/", &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
			lab.WantLines(t, lab.Output(t, cmd), "found", "found", "found")
			for _, name := range names {
				wantMount(t, "/proj/home/"+name, guest.OnFiles("/home/"+name), "nosuid", "nodev")
			}
		})
		t.Run("one junction", func(t *testing.T) {
			before := time.Now()
			add(t, "/opt/site/tools", g.Addr()+":/tools", "--options", "suid,ro")
			wantMount(t, "/opt/site/tools", onFiles, "ro", "!nosuid", "nodev")
			var status struct {
				Setups []struct{ Active bool }
				Mounts []struct {
					Dir, Location string
					Answered      time.Time
				}
			}
			lab.Must(t, json.Unmarshal([]byte(fedgate(t, "client", "status", "--json").Stdout), &status))
			if m := status.Mounts; fmt.Sprint(status.Setups) != "[{true} {true}]" || len(m) != 1+len(nfsMounts(t, "/proj")) ||
				m[0].Dir != "/opt/site/tools" || m[0].Location != onFiles || m[0].Answered.Before(before) {
				t.Errorf("the status is %+v", status)
			}
			lab.WantText(t, fedgate(t, "client", "add", "/opt/site", g.Addr()+":/proj").Stderr, "`fedgate client rm /opt/site/tools`")
			lab.Run(t, lab.Binary(t), "client", "rm", "/opt/site/tools")
			if left := guest.Mounts(t, "/opt/site"); len(left) > 0 {
				t.Errorf("still mounted: %v", left)
			}
		})
		t.Run("expiry and rm", func(t *testing.T) {
			expire(t, automount, "/proj/x")
			wantMount(t, "/proj/x/y/deep", onFiles)
			lab.Run(t, lab.Binary(t), "client", "rm", "/proj")
			if left := guest.Mounts(t, "/proj"); len(left) > 0 {
				t.Errorf("still mounted: %v", left)
			}
			for _, path := range []string{"/etc/fedgate/client.json", "/etc/auto.master.d/fedgate-client.autofs", "/var/lib/fedgate-client/maps"} {
				if _, err := os.Stat(path); err == nil {
					t.Errorf("%s is left", path)
				}
			}
		})
	}, "automount")
}
