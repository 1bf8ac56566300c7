package access

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
)

const forbidden = "not allowed"

// last returns the command that takes the latest change back.
func (r *rig) last(t *testing.T) string { return fmt.Sprint("undo ", r.revision(t)) }

func TestDelegateStaysInside(t *testing.T) {
	t.Parallel()
	r := startRig(t)
	r.root(t, "junction add /in/j @/a", "junction add /other/j @/b", "junction add /hidden/j @/hidden")
	outside := r.last(t)
	d := r.token(t, "d", "write /in", "write /other", "read /other/j")

	d.mayNot(t, forbidden, "mv /in/j /hidden/k", "mv /hidden/j /in/k", "mv /in /other/in", "mv /in /other/in --leave-link", "rm -r /in",
		"ls /", "find", "doctor", "export", "status", "explain /in --client 127.0.0.1", "location replace @/a @/c --no-check", "backup saved")
	d.mayNot(t, "not in the history", outside)
	d.mayNot(t, "does not exist in the history", "log --change 3")
	d.may(t, "mv /in/j /other/k", "undo", "location replace @/a @/c --under /in --no-check", "undo", "grant ls")

	r.root(t, "junction add /far/j @/hidden")
	d.may(t, "ln ../far /in/l")
	d.mayNot(t, "symbolic link", "ls /in/l/j", "junction show /in/l/j", "junction add /in/l/k @/a", "rm /in/l/j")

	// The doctor does not follow a referral of the gateway itself. The location is the delegate's own word.
	r.root(t, "junction add /door @/hidden/missing")
	d.may(t, "junction add /in/spy @/door")
	if got := d.try(t, "doctor /in/spy"); !strings.Contains(got.Stdout, "takes the role read on /") || strings.Contains(got.Stdout, hidden) {
		t.Errorf("the doctor said %v", got)
	}
	lab.WantText(t, r.Try(t, "doctor", "/in/spy").Stdout, hidden)

	// What has moved out takes its history along, and what moves in comes without its old path.
	d.may(t, "junction add /in/sub/j @/a", "location add /in/sub/j @/gone")
	edit := r.last(t)
	r.root(t, "mv /in/sub /hidden/sub")
	d.mayNot(t, forbidden, edit, r.last(t))
	r.root(t, "junction add /hidden/gift @/gift", "mv /hidden/gift /in/gift")
	d.mayNot(t, forbidden, r.last(t))
	for _, command := range []string{"log", "log /in", "log /in/gift --json"} {
		if out := d.may(t, command); strings.Contains(out, "gone") || !strings.Contains(out, "/in/gift") {
			t.Errorf("%s shows:\n%s", command, out)
		}
	}
	lab.WantMatches(t, r.root(t, "log"), `token:d on \S+: location add`)

	r.write(t, "auto.in", "a 127.0.0.1:/a\n")
	r.write(t, "auto.master", "/in/maps "+r.Dir+"/auto.in\n")
	lab.WantText(t, d.may(t, "import autofs auto.master"), "1 added")
	r.write(t, "auto.master", "/elsewhere "+r.Dir+"/auto.in\n")
	d.mayNot(t, forbidden, "import autofs auto.master")
}

func TestSharedFilesets(t *testing.T) {
	t.Parallel()
	r := startRig(t)
	const fileset = "[[fileset]]\nname = %q\nlocations = [%q]\n[[junction]]\npath = %q\nfileset = %[1]q\n"
	r.write(t, "all", "version = 1\n"+fmt.Sprintf(fileset, "both", "@/a", "/in/j")+"[[junction]]\npath = '/hidden/j'\nfileset = 'both'\n"+
		fmt.Sprintf(fileset, "theirs", "@/hidden", "/hidden/k"))
	r.root(t, "apply all")
	d := r.token(t, "d", "admin /in")
	var theirs struct{ FSN struct{ UUID string } }
	lab.Must(t, json.Unmarshal([]byte(r.root(t, "junction show /hidden/k --json")), &theirs))
	r.write(t, "change", "version = 2\nunder = '/in'\n"+fmt.Sprintf(fileset, "both", "@/b", "/in/j"))
	r.write(t, "read", "version = 2\nunder = '/in'\n"+fmt.Sprintf(fileset, "theirs", "@/b", "/in/k"))
	d.mayNot(t, "outside your grants", "location add /in/j @/b", "location replace @/a @/b --under /in --no-check", "apply change", "apply read", "apply read --dry-run",
		"junction add /in/k --nsdb builtin --fsn "+theirs.FSN.UUID)

	r.root(t, "location add /hidden/j @/c")
	d.mayNot(t, "not in the history", r.last(t))
	d.may(t, "log", "log /in", "export /in", "junction rm /in/j")
	lab.WantText(t, r.root(t, "junction show /hidden/j"), "//c")
}

func TestOnlyAdminsOfTheRootLiftProtection(t *testing.T) {
	t.Parallel()
	r := startRig(t)
	r.root(t, "junction add /in/safe/d/j @/a", "mkdir /in/open", "mkdir /in/empty", "options set /in/safe nosuid,nodev,sec=krb5i,xprtsec=tls", "options set /in/empty nosuid")
	set := r.last(t)
	d, w := r.token(t, "d", "admin /in"), r.token(t, "w", "write /in")
	d.may(t, "junction add /in/open/suid @/a --options suid", "junction add /in/open/deep/j @/a --options dev")
	r.write(t, "prune", "version = 2\nunder = '/in/safe'\n[[junction]]\npath = '/in/safe/d/j'\nlocations = ['@/a']\n[end]\n")
	d.mayNot(t, "would lift the mount option",
		"options set /in/safe/d suid", "options set /in/safe/d/j dev", "options set /in/safe/d sec=sys:krb5p", "options set /in/safe/d xprtsec=none",
		"options rm /in/safe", "options set /in/safe ro", "junction add /in/safe/k @/a --options sec=krb5", "apply prune --prune",
		"mv /in/safe/d /in/open/d", "mv /in/safe/d/j /in/j", "mv /in/open/suid /in/safe/suid", "mv /in/open/deep /in/safe/deep", "rmdir /in/empty", "rm -r /in/safe")
	d.mayNot(t, forbidden, set)
	w.mayNot(t, forbidden, "junction add /in/k @/a --options ro")
	d.may(t, "mv /in/safe/d/j /in/safe/j", "options set /in/safe/d ro,sec=krb5p", "mv /in/safe /in/renamed")
	r.token(t, "top", "admin /").may(t, "options set /in/renamed/j suid")
	w.may(t, "location add /in/renamed/j @/b", "junction add /in/renamed/plain/j 127.0.0.1:/a", "export /in/renamed/plain --format autofs --output maps")
	lab.WantMatches(t, lab.Run(t, "grep", "-rh", "127.0.0.1:/a", r.Dir+"/maps"), "nosuid")
}

func TestGrantsFollowTheirEntries(t *testing.T) {
	t.Parallel()
	r := startRig(t)
	r.root(t, "mkdir /in/a", "junction add /in/j @/a")
	d, w := r.token(t, "d", "admin /in"), r.token(t, "w", "write /in")
	want := func(grants ...string) {
		t.Helper()
		var got []string
		for line := range strings.Lines(r.root(t, "grant ls")) {
			if !strings.Contains(line, "token:") {
				got = append(got, strings.Join(strings.Fields(line), " "))
			}
		}
		lab.WantLines(t, strings.Join(got, "\n"), grants...)
	}
	d.may(t, "grant add user:u /in/a --role write", "mv /in/a /in/b --leave-link", "junction add /in/b @/a")
	want("/in/b write user:u")
	d.may(t, "undo", "grant add user:u /in/b --role admin", "undo")
	want("/in/b write user:u")
	d.mayNot(t, "never revives", "undo")
	w.mayNot(t, forbidden, "rm /in/b")
	d.mayNot(t, "none of NAME@REALM", "grant add u /in --role read", "grant add user: /in --role read")

	// The namespace file.
	file := r.root(t, "export /in")
	r.write(t, "same", file)
	lab.WantText(t, w.may(t, "apply same --prune"), "0 added, 0 changed, 0 removed")
	r.write(t, "other", strings.ReplaceAll(file, "user:u", "group:g"))
	w.mayNot(t, forbidden, "apply other", "apply other --dry-run")
	r.write(t, "old", "version = 1\ndirectories = ['/in/b']\n[[junction]]\npath = '/in/j'\nlocations = ['@/a']\n[end]\n")
	r.root(t, "apply old --prune")
	want("/in/b write user:u")
	d.may(t, "apply other --prune")
	want("/in/b write group:g")
	lab.WantText(t, d.may(t, "undo"), `the grant "user:u on /in/b" stays revoked`)
	want()

	d.may(t, "grant add user:u /in/j --role read", "rm /in/j")
	lab.WantText(t, d.may(t, "undo"), "stays revoked")
	want()

	// Revocations hold at once, and grants and tokens outlive a restart and come back with a backup.
	r.root(t, "backup saved", "grant rm token:w /in")
	w.mayNot(t, forbidden, "ls /in")
	d.mayNot(t, "never revives", r.last(t))
	r.root(t, "token rm d")
	d.mayNot(t, "unknown or revoked", "ls /in")
	lab.WantText(t, r.Try(t, "undo").Stderr, "never revives")
	lab.WantMatches(t, r.root(t, "restore saved --dry-run"), `add +token +d`, `add +grant +token:w on /in`)
	r.root(t, "restore saved --force")
	r.Restart(t)
	r.connect(t)
	d.may(t, "ls /in")
	w.may(t, "ls /in")
}
