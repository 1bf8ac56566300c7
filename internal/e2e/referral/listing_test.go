//go:build linux

package referral

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/rig"
)

func TestMixedDirectory(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		files := guest.FileServer(t)
		g := guest.StartGateway(t, lab.GatewayConfig{})
		g.Run(t, "mkdir", "/mixed/empty")
		for path, target := range map[string]string{"/mixed/a": "/one", "/mixed/dir/b": "/two", "/mixed/z": "/three"} {
			files.Put(t, target+target+".txt", "")
			rig.AddJunction(t, g, path, guest.OnFiles(target))
		}

		guest.EachVersion(t, func(t *testing.T, version string) {
			mnt := guest.Mount(t, g.Addr(), "/", "vers="+version)
			dir := mnt + "/mixed"
			t.Run("ls", func(t *testing.T) { checkLongListing(t, dir, "a", "dir", "empty", "z") })
			t.Run("stat", func(t *testing.T) { checkStat(t, dir, "a", "dir", "dir/b", "empty", "z") })
			t.Run("df", func(t *testing.T) { checkDF(t, g, mnt, dir) })
			if mounts := guest.Mounts(t, mnt); len(mounts) != 1 {
				t.Errorf("looking at junctions mounted them: %v", mounts)
			}
			t.Run("find", func(t *testing.T) {
				lab.WantLines(t, quietly(t, "find", dir, "-mindepth", "1", "-printf", `%y %P\n`),
					"d a", "f a/one.txt", "d dir", "d dir/b", "f dir/b/two.txt", "d empty", "d z", "f z/three.txt")
			})
			t.Run("df of a junction", func(t *testing.T) {
				lab.WantLines(t, quietly(t, "df", "--output=source", dir+"/a"), "Filesystem", guest.OnFiles("/one"))
			})
			t.Run("ls after entering", func(t *testing.T) {
				lab.Must(t, lab.Holds(dir+"/z/three.txt", ""))
				checkLongListing(t, dir, "a", "dir", "empty", "z")
			})
		})
	})
}

func TestLargeDirectory(t *testing.T) {
	names := make([]string, 5000)
	for i := range names {
		names[i] = fmt.Sprintf("user%04d", i)
	}
	prepared := guest.SharedDir(t)
	if !guest.Inside() {
		// Far quicker here than under emulation.
		g, source := lab.StartGateway(t, lab.GatewayConfig{}), t.TempDir()+"/auto.home"
		entry := " " + guest.OnFiles("/home/&") + "\n"
		lab.Must(t, os.WriteFile(source, []byte(strings.Join(names, entry)+entry), 0o644))
		g.Run(t, "import", "autofs", source, "--under", "/home")
		g.Stop(t)
		lab.Must(t, os.CopyFS(prepared, os.DirFS(g.State)))
	}

	guest.RunFor(t, 15*time.Minute, func(t *testing.T) {
		state := lab.ShortTempDir(t)
		lab.Must(t, os.CopyFS(state, os.DirFS(prepared)))
		g := guest.StartGateway(t, lab.GatewayConfig{State: state})
		last := names[len(names)-1]
		guest.FileServer(t).Put(t, "/home/"+last+"/file", last)

		guest.EachVersion(t, func(t *testing.T, version string) {
			mnt := guest.Mount(t, g.Addr(), "/", "vers="+version)
			dir := mnt + "/home"
			// It costs calls for each name, and TestMixedDirectory has it on every version.
			if version == "4.2" {
				t.Run("ls", func(t *testing.T) { checkLongListing(t, dir, names...) })
			}
			t.Run("find", func(t *testing.T) {
				// With more depth, find would mount all 5,000.
				lab.WantLines(t, quietly(t, "find", dir, "-mindepth", "1", "-maxdepth", "1", "-type", "d", "-printf", `%P\n`), names...)
			})
			t.Run("stat", func(t *testing.T) { checkStat(t, dir, names...) })
			t.Run("df", func(t *testing.T) { checkDF(t, g, mnt, dir) })
			t.Run("enter", func(t *testing.T) { lab.Must(t, lab.Holds(dir+"/"+last+"/file", last)) })
		})
	})
}

// quietly runs a program that must succeed without a warning. Only the test's own limit
// bounds it: on a busy host, a call for each of 5,000 names outlasts lab.Patience.
func quietly(t *testing.T, program string, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := lab.Command(program, args...)
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()
	if err != nil || stderr.Len() > 0 {
		t.Fatalf("%s: %v\n%s", program, err, lab.Tail(stderr.String()))
	}
	return string(stdout)
}

// checkLongListing checks that ls -l shows the names, each as a directory open to all.
func checkLongListing(t *testing.T, dir string, names ...string) {
	t.Helper()
	var listed strings.Builder
	for _, line := range lab.Lines(quietly(t, "ls", "-l", dir))[1:] { // after "total"
		if line[0] != 'd' || line[7:10] != "r-x" || strings.Contains(line, "?") {
			t.Fatalf("ls shows %q", line)
		}
		fmt.Fprintln(&listed, line[strings.LastIndexByte(line, ' ')+1:])
	}
	lab.WantLines(t, listed.String(), names...)
}

// checkStat checks that dir and the names in it are directories, no two of them the same.
func checkStat(t *testing.T, dir string, names ...string) {
	t.Helper()
	got := lab.Lines(quietly(t, "env", append([]string{"--chdir", dir, "stat", "--format=%F %d:%i", "."}, names...)...))
	for _, line := range got {
		if !strings.HasPrefix(line, "directory ") {
			t.Fatalf("stat shows %q", line)
		}
	}
	slices.Sort(got)
	if distinct := len(slices.Compact(got)); distinct != len(names)+1 {
		t.Errorf("%d different inodes, want %d", distinct, len(names)+1)
	}
}

// checkDF checks that dir is part of the file system that was mounted from the gateway.
func checkDF(t *testing.T, g *lab.Gateway, mnt, dir string) {
	t.Helper()
	got := strings.Fields(lab.Lines(quietly(t, "df", "--output=source,fstype,avail,target", dir))[1])
	if want := []string{strings.TrimSuffix(g.Addr(), "2049") + "/", "nfs4", "0", mnt}; !slices.Equal(got, want) {
		t.Errorf("df shows %q, want %q", got, want)
	}
}
