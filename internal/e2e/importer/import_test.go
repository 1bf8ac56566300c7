//go:build linux

package importer

import (
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/manage/importer"
	"github.com/fedgate/fedgate/internal/pathname"
)

func importedJunctions(t *testing.T, result *importer.Result, err error) (junctions []string) {
	t.Helper()
	lab.Must(t, err)
	for _, e := range result.Junctions {
		junctions = append(junctions, e.Path.String()+" "+e.Describe())
	}
	return junctions
}

// doubtfulMaps holds the syntax that the manual of autofs leaves open. Without
// -fstype=nfs4, automount would ask rpcbind, which the guest does not run.
var doubtfulMaps = map[string]string{
	"master": "/auto/a DIR/indirect -fstype=nfs4 --timeout 60 -DWHO=ann\n/auto/a DIR/other -fstype=nfs4\n/auto/off -null\n/auto/off DIR/other -fstype=nfs4\n/- \\\n DIR/direct -fstype=nfs4\n",
	"other":  "other 127.0.0.2:/export/ann\n",
	"direct": "/auto/d/one 127.0.0.2:/export/ann\n",
	"indirect": `*	127.0.0.2:/export/&
after 127.0.0.2:/export/ann
after 127.0.0.2:/export/bob
# a comment goes on \
bob 127.0.0.2:/export/ann
"a b" 127.0.0.2:"/export/a b"
c\ d -rw \
	127.0.0.2:/export/a\ b
joined 127.0.0.2:/export/a\
nn
var 127.0.0.2:/export/${WHO}
quoted 127.0.0.2:"/export/&$WHO"
weights -use-weight-only 127.0.0.2(5):/export/ann 127.0.0.3(1):/export/bob
multi /x 127.0.0.2:/export/ann /y/z 127.0.0.2:/export/bob
`,
}

// The same paths lead to the same files through the automounter and through a gateway.
func TestImportAgreesWithAutomount(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		files, dir := guest.FileServer(t), t.TempDir()
		for _, name := range []string{"ann", "bob", "a b", "&$WHO"} {
			files.Put(t, "/export/"+name+"/file", name)
		}
		for name, text := range doubtfulMaps {
			lab.Must(t, os.WriteFile(dir+"/"+name, []byte(strings.ReplaceAll(text, "DIR", dir)), 0o644))
		}
		g := guest.StartGateway(t, lab.GatewayConfig{})
		if result := g.Try(t, "import", "autofs", dir+"/master"); !strings.Contains(result.Stdout, ", 2 left out\n") {
			t.Errorf("want the repeats of /auto/a and of after left out: %v", result)
		}
		mnt := guest.Mount(t, g.Addr(), "/")

		lab.Run(t, "modprobe", "autofs4")
		daemon := lab.Start(t, lab.Command("automount", "--foreground", "--verbose", "--dont-check-daemon", dir+"/master"))
		t.Cleanup(func() {
			daemon.Signal(t, syscall.SIGKILL)
			guest.Unmount(t, "/auto")
		})
		daemon.Await(t, "mounted indirect on /auto/a")
		daemon.Await(t, "mounted direct on /auto/d/one")
		for path, want := range map[string]string{
			"a/bob": "bob", "a/after": "ann", "a/a b": "a b", "a/c d": "a b", "a/joined": "ann", "a/var": "ann", "a/quoted": "&$WHO",
			"a/weights": "bob", "a/multi/x": "ann", "a/multi/y/z": "bob", "d/one": "ann", "a/other": "", "off/other": "",
		} {
			for _, top := range []string{"", mnt} {
				if got, err := os.ReadFile(top + "/auto/" + path + "/file"); string(got) != want {
					t.Errorf("%s/auto/%s leads to %q, want %q: %v", top, path, got, want, err)
				}
			}
		}
	}, "automount")
}

const doubtfulExports = `# a comment does not go on \
DIR/after-comment *(refer=/x@127.0.0.2)
DIR/defaults -ro,refer=/d@127.0.0.2 127.0.0.1 -rw 127.0.0.3(ro)
DIR/bare -refer=/b@127.0.0.2
"DIR/a b" *("refer=/x y@127.0.0.2") # remark \
DIR/oct\040al *(refer=/x\040y@127.0.0.2+127.0.0.3:/z@[::1])
DIR/hash#tag *(refer=/x#y@127.0.0.2)
DIR/later *(refer=/one@127.0.0.2,refer=/two@127.0.0.2)
DIR/replicas *(refer=/one@127.0.0.2,replicas=/two@127.0.0.2)
DIR/continued/ \
	127.0.0.1(refer=/c@127.0.0.2)\
127.0.0.3(refer=/c@127.0.0.2)
`

// exportfs writes what it understood to its table, in the plainest form of the same syntax.
func TestImportAgreesWithExportfs(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		dir := t.TempDir()
		for _, name := range []string{"after-comment", "defaults", "bare", "a b", "oct al", "hash#tag", "later", "replicas", "continued"} {
			lab.Must(t, os.Mkdir(dir+"/"+name, 0o755))
		}
		lab.Must(t, os.WriteFile(dir+"/written", []byte(strings.ReplaceAll(doubtfulExports, "DIR", dir)), 0o644))
		// In a mount namespace of its own, apart from the guest's file server.
		lab.Run(t, "unshare", "--mount", "sh", "-ec", `
			for d in /var/lib/nfs /etc /proc; do mount -t tmpfs none $d; done
			cp "$0/written" /etc/exports; : >/var/lib/nfs/etab
			"$1" -r || true; cp /var/lib/nfs/etab "$0/understood"`, dir, lab.Program("exportfs"))
		result, err := importer.Exports([]string{dir + "/written"}, pathname.Path{})
		ours := importedJunctions(t, result, err)
		result, err = importer.Exports([]string{dir + "/understood"}, pathname.Path{})
		lab.WantLines(t, strings.Join(ours, "\n"), importedJunctions(t, result, err)...)
		if len(ours) != 8 {
			t.Errorf("%d junctions, want 8", len(ours))
		}
	}, "exportfs", "unshare")
}

// markJunction makes a directory with a junction's mode, which its owner can still read.
func markJunction(t *testing.T, path, attribute, value string) {
	t.Helper()
	lab.Must(t, os.MkdirAll(path, 0o755))
	if attribute != "" {
		lab.Must(t, unix.Setxattr(path, attribute, []byte(value), 0))
	}
	lab.Must(t, os.Chmod(path, fs.ModeSticky|0o600))
}

// Only root can set the attribute of nfsref, so this runs in the guest.
func TestImportNfsrefTree(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		files := guest.FileServer(t)
		files.Put(t, "/export/a b/file", "found")
		const attribute, fsn = "trusted.junction.nfs", "11111111-1111-4111-8111-111111111111"
		top := files.Path("/old")
		markJunction(t, top+"/proj/a", attribute, `<junction><fileset><location><host name="127.0.0.2"/>
			<path><component>export</component><component>a b</component></path></location></fileset></junction>`)
		markJunction(t, top+"/fedfs", attribute, `<junction><fileset><name fsnuuid="`+fsn+`" nsdbname="localhost" nsdbport="1"/></fileset></junction>`)
		g := guest.StartGateway(t, lab.GatewayConfig{})
		if result := g.Try(t, "import", "xattr", top); result.Status != 1 || !strings.Contains(result.Stderr, "/old/fedfs: NSDB localhost:1 has no connection parameters") {
			t.Errorf("before the NSDB is known: %v", result)
		}
		lab.Must(t, lab.Holds(guest.Mount(t, g.Addr(), "/")+"/proj/a/file", "found"))
		g.Run(t, "nsdb", "add", "localhost:1")
		if got := g.Run(t, "import", "xattr", top, "--verbose"); !strings.Contains(got, "/fedfs  FSN "+fsn+" at localhost:1\n1 added") {
			t.Errorf("got %s", got)
		}
	})
}

func TestImportGaneshaTree(t *testing.T) {
	t.Parallel()
	g, top, outside := lab.StartGateway(t, lab.GatewayConfig{}), t.TempDir(), t.TempDir()
	const attribute = "user.fs_location"
	markJunction(t, top+"/proj/a", attribute, "127.0.0.2:/a b\n")
	markJunction(t, top+"/bad", attribute, "127.0.0.2")
	markJunction(t, top+"/stripped", "", "")
	markJunction(t, outside+"/j", attribute, "127.0.0.2:/outside")
	lab.Must(t, os.Symlink(outside, top+"/link"))
	result := g.Try(t, "import", "xattr", top, "--under", "/old")
	for _, want := range []string{"left out: " + top + "/bad: ", "left out: " + top + "/stripped: ", "warning: " + top + "/link: "} {
		if result.Status != 1 || !strings.Contains(result.Stderr, want) {
			t.Errorf("want %q in %v", want, result)
		}
	}
	lab.WantLines(t, g.Run(t, "ls", "-R"), "/old/", "/old/proj/", "/old/proj/a  ->  127.0.0.2:/a b")
}

func writeLargeMap(t testing.TB, entries int) string {
	var text strings.Builder
	for i := range entries {
		fmt.Fprintf(&text, "user%d -rw,hard 127.0.0.%d:/export/home/&\n", i, 2+i%20)
	}
	path := t.TempDir() + "/auto.home"
	lab.Must(t, os.WriteFile(path, []byte(text.String()), 0o644))
	return path
}

// Go reserves most of this address space as it starts, so the input cannot be held twice.
func TestHugeInputIsRefusedInLittleMemory(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	lab.Must(t, os.WriteFile(dir+"/long", bytes.Repeat([]byte("user1234567 fs1.example.test:/export/home/&\n"), 4_000_001), 0o644))
	lab.Must(t, os.WriteFile(dir+"/large", nil, 0o644))
	lab.Must(t, os.Truncate(dir+"/large", 257<<20))
	for source, want := range map[string]string{dir + "/long": "the limit is 4000000", dir + "/large": "limit of 256 MiB", "/dev/zero": "limit of 256 MiB"} {
		result := lab.Try(t, lab.Command("sh", "-c", `ulimit -v 2000000; exec "$0" import autofs "$1" --state "$2"`, lab.Binary(t), source, dir))
		lab.WantText(t, result.Stderr, want)
	}
}
