//go:build linux

package referral

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/lab/slapd"
)

func TestCatThroughJunction(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		files := guest.FileServer(t)
		files.Put(t, "/export/a/file", "by way of ldap\n")
		files.Put(t, "/export/b/file", "by way of builtin\n")
		g := guest.StartGateway(t, lab.GatewayConfig{})
		fsn := slapd.Start(t, slapd.Config{}).AddFileset(t, 300, "nfs://"+guest.FileServerIPv4+"//export/a")
		rig.AddLDAPJunction(t, g, "/proj/a", fsn)
		g.Run(t, "junction", "add", "/proj/b", guest.OnFiles("/export/b"))

		guest.EachVersion(t, func(t *testing.T, version string) {
			mnt := guest.Mount(t, g.Addr(), "/", "vers="+version)
			for _, tc := range []struct{ nsdb, name string }{{"ldap", "a"}, {"builtin", "b"}} {
				t.Run(tc.nsdb, func(t *testing.T) {
					junction := mnt + "/proj/" + tc.name
					lab.WantLines(t, lab.Run(t, "cat", junction+"/file"), "by way of "+tc.nsdb)
					guest.WantSource(t, junction, guest.OnFiles("/export/"+tc.name))
					if got := guest.Mounts(t, mnt)[junction].Options["vers"]; got != version {
						t.Errorf("the target is mounted with version %q", got)
					}
				})
			}
		})
	}, "slapd")
}

func TestWriting(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		files := guest.FileServer(t)
		files.Put(t, "/export/file", "")
		g := guest.StartGateway(t, lab.GatewayConfig{})
		rig.AddJunction(t, g, "/proj/a", guest.OnFiles("/export"))

		guest.EachVersion(t, func(t *testing.T, version string) {
			mnt := guest.Mount(t, g.Addr(), "/", "vers="+version)
			t.Run("through a junction", func(t *testing.T) {
				content := strings.Repeat(version, 100_000) // more than one WRITE
				lab.Must(t, os.Mkdir(mnt+"/proj/a/"+version, 0o755))
				lab.Must(t, os.WriteFile(mnt+"/proj/a/"+version+"/new", []byte(content), 0o644))
				if err := lab.Holds(files.Path("/export/"+version+"/new"), content); err != nil {
					t.Errorf("%.200v", err)
				}
			})
			// Unlike os.MkdirAll, many programs make each component without looking first.
			t.Run("mkdir of each component", func(t *testing.T) {
				path := guest.Mount(t, g.Addr(), "/", "nosharecache,vers="+version)
				for _, name := range []string{"proj", "a", "each-" + version, "deep"} {
					path += "/" + name
					if err := syscall.Mkdir(path, 0o755); err != nil && !errors.Is(err, syscall.EEXIST) {
						t.Fatalf("mkdir %s: %v", path, err)
					}
				}
				lab.Must(t, syscall.Rmdir(files.Path("/export/each-"+version+"/deep")))
			})
			t.Run("to the namespace", func(t *testing.T) {
				for call, err := range map[string]error{
					"create": os.WriteFile(mnt+"/proj/new", nil, 0o644),
					"mkdir":  os.Mkdir(mnt+"/proj/new", 0o755),
					"rmdir":  syscall.Rmdir(mnt + "/proj"),
					"chmod":  os.Chmod(mnt+"/proj", 0o777),
				} {
					// The client answers EACCES by itself where ACCESS has told it enough.
					if !errors.Is(err, syscall.EROFS) && !errors.Is(err, syscall.EACCES) {
						t.Errorf("%s: got %v, want a refusal", call, err)
					}
				}
			})
		})
	})
}

func TestMountPath(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		guest.FileServer(t).Put(t, "/export/sub/file", "found")
		g := guest.StartGateway(t, lab.GatewayConfig{})
		rig.AddJunction(t, g, "/org/proj/a", guest.OnFiles("/export"))

		guest.EachVersion(t, func(t *testing.T, version string) {
			for _, tc := range []struct{ name, path, file string }{
				{"above a junction", "/org/proj", "/a/sub/file"},
				{"to a junction", "/org/proj/a", "/sub/file"},
				{"through a junction", "/org/proj/a/sub", "/file"},
			} {
				t.Run(tc.name, func(t *testing.T) {
					lab.Must(t, lab.Holds(guest.Mount(t, g.Addr(), tc.path, "vers="+version)+tc.file, "found"))
				})
			}
			t.Run("to nothing", func(t *testing.T) {
				_, err := guest.TryMount(t, g.Addr(), "/org/none", "vers="+version)
				if err == nil || !strings.Contains(err.Error(), "No such file or directory") {
					t.Errorf("got %v, want ENOENT", err)
				}
			})
		})
	})
}

func TestMountOptions(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		guest.FileServer(t).Put(t, "/export/file", "found")
		// The file server has port 2049 of the only IPv6 loopback address.
		g := guest.StartGateway(t, lab.GatewayConfig{Listen: []string{guest.NewAddress(t) + ":2049", "[::1]:20490"}})
		rig.AddJunction(t, g, "/proj/a", guest.OnFiles("/export"))
		cross := func(t *testing.T, server string, options ...string) map[string]string {
			mnt := guest.Mount(t, server, "/", options...)
			lab.Must(t, lab.Holds(mnt+"/proj/a/file", "found"))
			return guest.Mounts(t, mnt)[mnt].Options
		}

		t.Run("none", func(t *testing.T) {
			if got := cross(t, g.Addr())["vers"]; got != "4.2" {
				t.Errorf("negotiated version %q, want 4.2", got)
			}
		})
		guest.EachVersion(t, func(t *testing.T, version string) {
			t.Run("trunkdiscovery", func(t *testing.T) { cross(t, g.Addr(), "vers="+version, "trunkdiscovery") })
			t.Run("gateway on IPv6", func(t *testing.T) { cross(t, g.Listen[1], "vers="+version) })
		})
	})
}

func TestTargets(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		files := guest.FileServer(t)
		g := guest.StartGateway(t, lab.GatewayConfig{})
		cases := []struct{ name, host, path, addr string }{
			{"root", guest.FileServerIPv4, "/", guest.FileServerIPv4},
			{"deep", guest.FileServerIPv4, "/a/b/c", guest.FileServerIPv4},
			{"with space", guest.FileServerIPv4, "/annual report/q 1", guest.FileServerIPv4},
			{"größe-文件", guest.FileServerIPv4, "/données/文件", guest.FileServerIPv4},
			{"by IPv4", guest.FileServerSpare, "/four", guest.FileServerSpare},
			{"by IPv6", "[" + guest.FileServerIPv6 + "]", "/six", guest.FileServerIPv6},
			{"by name", guest.FileServerName, "/named", guest.FileServerIPv4},
		}
		for _, tc := range cases {
			files.Put(t, tc.path+"/file", tc.name)
			rig.AddJunction(t, g, "/targets/"+tc.name, tc.host+":"+tc.path)
		}

		guest.EachVersion(t, func(t *testing.T, version string) {
			mnt := guest.Mount(t, g.Addr(), "/", "vers="+version)
			for _, tc := range cases {
				t.Run(tc.name, func(t *testing.T) {
					junction := mnt + "/targets/" + tc.name
					// Otherwise Linux sees that the next address is the same server, and reuses this connection.
					defer guest.Unmount(t, junction)
					lab.Must(t, lab.Holds(junction+"/file", tc.name))
					if got := guest.Mounts(t, mnt)[junction].Options["addr"]; got != tc.addr {
						t.Errorf("the client went to %q, want %q", got, tc.addr)
					}
				})
			}
		})
	})
}

func TestSeveralLocations(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		files := guest.FileServer(t)
		// Without probes, so that it is the client that passes over dead locations.
		g := guest.StartGateway(t, lab.GatewayConfig{Args: []string{"--probe-interval", "0"}})
		var twelve, tenth []string
		for i := 1; i <= 12; i++ {
			path := fmt.Sprint("/copy", i)
			files.Put(t, path+"/file", path)
			twelve = append(twelve, guest.OnFiles(path))
			if i < 10 {
				tenth = append(tenth, guest.NewAddress(t)+":"+path)
			} else {
				tenth = append(tenth, guest.OnFiles(path))
			}
		}
		// Linux gives EIO if it is sent 11 locations, so the gateway must stop at 10, and not before.
		cases := []struct {
			name      string
			locations []string
			want      string
		}{
			{"twelve", twelve, "/copy1"},
			{"first refuses", []string{guest.NewAddress(t) + ":/copy1", guest.OnFiles("/copy2")}, "/copy2"},
			{"nine of twelve refuse", tenth, "/copy10"},
		}
		for _, tc := range cases {
			rig.AddJunction(t, g, "/"+tc.name, tc.locations...)
		}

		guest.EachVersion(t, func(t *testing.T, version string) {
			mnt := guest.Mount(t, g.Addr(), "/", "vers="+version)
			for _, tc := range cases {
				t.Run(tc.name, func(t *testing.T) {
					lab.Must(t, lab.Holds(mnt+"/"+tc.name+"/file", tc.want))
					guest.WantSource(t, mnt+"/"+tc.name, guest.OnFiles(tc.want))
				})
			}
		})
	})
}
