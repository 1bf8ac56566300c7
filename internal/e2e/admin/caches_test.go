//go:build linux

package admin

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/kdc"
)

// cacheUser types commands with one default_ccache_name. Its scripts have `login NAME`, and
// `change`, which prints "allowed" for alice, and otherwise the error.
type cacheUser struct {
	kerberosSite
	keytab, config string
}

func newCacheUser(t *testing.T) cacheUser {
	s := startKerberosSite(t)
	return cacheUser{s, s.kdc.Keytab(t, "alice", "bob"), t.TempDir() + "/krb5.conf"}
}

func (u cacheUser) script(t *testing.T, settings, script string, shell ...string) []string {
	t.Helper()
	lab.Must(t, os.WriteFile(u.config, []byte("[libdefaults]\n"+settings+"\ninclude "+u.kdc.ConfigFile+"\n"), 0o644))
	cmd := u.kdc.Command(shell[0], append(shell[1:], "-ec", fmt.Sprintf(`unset KRB5CCNAME; export KRB5_CONFIG=%s
		login() { kinit -k -t %s $1; }
		change() { %s admin --host localhost:%s --sec krb5i get-nsdb-params localhost 2>&1 >/dev/null && echo allowed || true; }
		%s`, u.config, u.keytab, lab.Binary(t), u.port, script))...)
	return lab.Lines(lab.Output(t, cmd))
}

// walk uses a collection of caches from kinit to kdestroy.
func (u cacheUser) walk(t *testing.T, settings string, shell ...string) {
	t.Helper()
	got := u.script(t, settings, `change
		login alice; change
		own=$(klist | sed -n 's/^Ticket cache: //p')
		kvno -q nfs/localhost fedfs-admin/localhost
		login bob; change
		(export KRB5CCNAME=$own; change)
		kswitch -p alice; change
		kdestroy -A; change`, shell...)
	want := []string{"there are no tickets in", "allowed", "FEDFS_ERR_ACCESS", "allowed", "allowed", "there are no tickets in"}
	for i := range want {
		if len(got) != len(want) || !strings.Contains(got[i], want[i]) {
			t.Fatalf("got\n%s\nwant %q", strings.Join(got, "\n"), want)
		}
	}
}

// The guest has keyrings that are no real user's.
func TestKeyringCaches(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		u := newCacheUser(t)
		// A new session possesses none of the user's keyrings, as under sudo or cron.
		session := []string{"keyctl", "session", "-", "sh"}
		u.walk(t, "default_ccache_name = KEYRING:persistent:%{uid}", session...)
		lab.WantMatches(t, strings.Join(u.script(t, "", `for name in session:a user:b c; do
				export KRB5CCNAME=KEYRING:$name; login alice; change; kdestroy -A
			done
			export KRB5CCNAME=KEYRING:process:d; change`, session...), "\n"), `^(allowed\n){3}.*only persistent, user and session`)
	}, append(kdc.Programs(), "keyctl")...)
}

func TestKCMCaches(t *testing.T) {
	t.Parallel()
	u, socket := newCacheUser(t), lab.ShortTempDir(t)+"/kcm"
	settings := "default_ccache_name = KCM:\nkcm_socket = " + socket
	lab.WantText(t, u.script(t, settings, "change", "sh")[0], "the KCM daemon does not answer", "start it")
	kdc.StartKCM(t, socket)
	u.walk(t, settings, "sh")
}
