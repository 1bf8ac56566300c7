//go:build linux

package history

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/lab/slapd"
)

var quiet = []string{"--probe-interval", "0", "--dns-server", "127.0.0.1:1"}

func TestUndoOfALargeImport(t *testing.T) {
	t.Parallel()
	const entries = 50_000
	var text strings.Builder
	for i := range entries {
		fmt.Fprintf(&text, "u%d 127.0.0.2:/home/u%d\n", i, i)
	}
	source := t.TempDir() + "/auto.home"
	lab.Must(t, os.WriteFile(source, []byte(text.String()), 0o644))
	// The race detector would make this take minutes.
	g := lab.StartGateway(t, lab.GatewayConfig{Program: lab.Binary(t), Args: quiet})
	g.Run(t, "junction", "add", "/home/first", "127.0.0.2:/first")
	before := g.Run(t, "export")
	g.Run(t, "import", "autofs", source, "--under", "/home")
	g.Restart(t)
	lab.WantMatches(t, g.Run(t, "log", "/home/u49999"), `^change 2 .*: import\n +add +junction +/home/u49999 +127.0.0.2:/home/u49999\n$`)
	lab.WantText(t, g.Run(t, "undo"), fmt.Sprint(entries, " removed"))
	if got := g.Run(t, "export"); got != before {
		t.Errorf("left:\n%.500s", got)
	}
}

func TestUndoOfTheAdminRPC(t *testing.T) {
	t.Parallel()
	g := lab.StartGateway(t, lab.GatewayConfig{Args: quiet})
	g.Run(t, "junction", "add", "/a", "127.0.0.2:/a")
	before := g.Run(t, "junction", "show", "/a")
	g.Run(t, "admin", "delete-junction", "/a")
	lab.WantMatches(t, g.Run(t, "log", "-n", "1", "--json"),
		fmt.Sprintf(`"who":"uid %d","via":"rpc".*"what":"FEDFS_DELETE_JUNCTION".*"old":"127.0.0.2:/a","new":"a directory"`, os.Geteuid()))
	g.Run(t, "undo")
	if got := g.Run(t, "junction", "show", "/a"); got != before {
		t.Errorf("got\n%s\nwant\n%s", got, before)
	}
}

// Without a number, undo must not take back an older change than the one that is meant.
func TestUndoAfterAChangeInLDAP(t *testing.T) {
	t.Parallel()
	nsdb := slapd.Start(t, slapd.Config{})
	g := lab.StartGateway(t, lab.GatewayConfig{Args: quiet})
	rig.AddLDAPJunction(t, g, "/a", nsdb.AddFileset(t, 300, "nfs://127.0.0.2//a", "nfs://127.0.0.3//a"))
	remove := g.Command("location", "rm", "/a", "127.0.0.3:/a", "--bind-dn", nsdb.AdminDN, "--password-file", "-")
	remove.Stdin = strings.NewReader(slapd.Password)
	lab.Output(t, remove)
	if r := g.Try(t, "undo"); r.Status != 1 || !strings.Contains(r.Stderr, "made in LDAP") {
		t.Errorf("got %v", r)
	}
	if r := g.Try(t, "undo", "2"); r.Status != 0 || !strings.Contains(r.Stderr, "changes made in LDAP stay") {
		t.Errorf("got %v", r)
	}
}

func TestHistoryIsBounded(t *testing.T) {
	t.Parallel()
	for _, limit := range []string{"--history-age=1s", "--history-bytes=1"} {
		g := lab.StartGateway(t, lab.GatewayConfig{Args: append([]string{limit}, quiet...)})
		g.Run(t, "mkdir", "/a")
		g.Run(t, "mkdir", "/b")
		lab.Eventually(t, func() error {
			if log := g.Run(t, "log"); !strings.HasPrefix(log, "change 2 ") || strings.Contains(log, "change 1 ") {
				return fmt.Errorf("with %s the log is\n%s", limit, log)
			}
			return nil
		})
		apply := g.Command("apply", "-", "--if-revision", "0", "--under", "/c")
		apply.Stdin = strings.NewReader("version = 1\ndirectories = ['/c']")
		lab.WantText(t, lab.Try(t, apply).Stderr, "no longer goes back to revision 0")
	}
}

func TestReplaceCoversLDAP(t *testing.T) {
	t.Parallel()
	nsdb := slapd.Start(t, slapd.Config{})
	g := lab.StartGateway(t, lab.GatewayConfig{Args: quiet})
	rig.AddLDAPJunction(t, g, "/ldap", nsdb.AddFileset(t, 300, "nfs://127.0.0.2//a", "nfs://127.0.0.3//a"))
	g.Run(t, "junction", "add", "/builtin", "127.0.0.2:/b")
	onOld := func() string { return g.Run(t, "find", "--server", "127.0.0.2") }
	replace := []string{"location", "replace", "127.0.0.2", "127.0.0.4:/vol", "--no-check"}
	lab.WantText(t, g.Run(t, append(replace, "--dry-run")...), "2 to change")
	lab.WantText(t, g.Try(t, replace...).Stderr, "--bind-dn")
	lab.WantLines(t, onOld(), "/builtin", "/ldap")

	cmd := g.Command(append(replace, "--bind-dn", nsdb.AdminDN, "--password-file", "-")...)
	cmd.Stdin = strings.NewReader(slapd.Password)
	if r := lab.Try(t, cmd); r.Status != 0 || !strings.Contains(r.Stderr, "1 locations were changed in LDAP") {
		t.Fatalf("got %v", r)
	}
	lab.WantLines(t, onOld())
	lab.WantText(t, nsdb.Search(t, "-b", slapd.Suffix), "nfs://127.0.0.4//vol/a", "nfs://127.0.0.3//a")
	g.Run(t, "undo")
	lab.WantLines(t, onOld(), "/builtin")
}
