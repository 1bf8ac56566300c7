package access

import (
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/pki"
)

func TestSlipsWithTokens(t *testing.T) {
	t.Parallel()
	r := startRig(t)
	top, leaked := r.token(t, "top", "admin /"), r.token(t, "leaked", "read /")
	top.mayNot(t, "a token's secret", "grant add token:"+leaked.secret+" / --role read", "grant add user:"+leaked.secret+" / --role read", "token create "+leaked.secret)
	top.mayNot(t, "`fedgate token rm leaked` revokes it", "token rm "+leaked.secret, "token rm --if-exists "+leaked.secret)
	top.mayNot(t, "no name for a token", "token rm --if-exists token:leaked")
	if log := read(t, r.State+"/audit.log"); strings.Contains(log, leaked.secret) || !strings.Contains(log, "token:fedgate_...") {
		t.Errorf("want the secret blanked out in the audit log:\n%s", log)
	}
	top.may(t, "token rm leaked")
	leaked.mayNot(t, "unknown or revoked", "ls")

	lab.WantText(t, top.may(t, "token create top --if-missing"), "no secret is printed")
	lab.WantMatches(t, top.may(t, "token create brief --expires 90d", "token ls"), `brief .* expires`)
	holder{r, "top.token"}.mayNot(t, "give the secret itself", "ls")
	lab.WantText(t, holder{r, ""}.try(t, "ls", "KRB5CCNAME=FILE:/nonexistent").Stderr, "FEDGATE_TOKEN is empty")
	lab.WantText(t, top.try(t, "ls", "FEDGATE_GATEWAY=", "FEDGATE_STATE="+r.State).Stderr, "this runs with your own rights")
	lab.WantText(t, top.try(t, "ls --gateway-ca "+pki.NewAuthority(t).File).Stderr, "its authority is not in")

	for name, warns := range map[string]bool{"user:no-such": true, "group:no-such": true, "a@lab.test": true, "user:root": false, "user:4711": false, "a@LAB.TEST": false} {
		if out := top.may(t, "grant add "+name+" / --role write"); strings.Contains(out, "warning") != warns {
			t.Errorf("a grant for %s: want a warning %t, got %q", name, warns, out)
		}
	}
	lab.WantMatches(t, top.may(t, "grant add user:root / --role read"), `was write\s+now read\n$`)
}

func TestRemovalsNameTheirGrants(t *testing.T) {
	t.Parallel()
	r := startRig(t)
	r.write(t, "bare", "version = 1\ndirectories = ['/other']\n[end]\n")
	r.write(t, "bare2", "version = 2\ndirectories = ['/other']\n[end]\n")
	r.root(t, "mkdir /other", "junction add /in/j @/a")
	for _, removal := range []string{"rm -r /in", "apply bare --prune", "apply bare2 --prune"} {
		r.root(t, "grant add user:1 /in --role admin", "grant add user:2 /in/j --role write")
		for _, flag := range []string{" --dry-run", ""} {
			out := r.root(t, removal+flag)
			lab.WantMatches(t, out, `remove +grant +user:1 on /in +admin`, `remove +grant +user:2 on /in/j +write`)
			if strings.Count(out, " on /in") != 2 || strings.Contains(out, "gives back no grant") != (flag == "") {
				t.Errorf("%s:\n%s", removal+flag, out)
			}
		}
		lab.WantText(t, r.Try(t, "undo").Stderr, `"user:2 on /in/j" stays revoked (was write)`)
	}
}

func TestConfigCheckReadsFiles(t *testing.T) {
	t.Parallel()
	ca := pki.NewAuthority(t)
	own, other := ca.Issue(t, "localhost"), ca.Issue(t, "localhost")
	pair := func(cert, key string) string { return "tls-cert = '" + cert + "'\ntls-key = '" + key + "'\n" }
	for _, c := range []struct {
		settings, want string
		status         int
	}{
		{pair(own.File, own.KeyFile), "", 0},
		{pair(own.KeyFile, own.File), "switched", 1},
		{pair(own.File, other.KeyFile), "does not match", 1},
		{pair(own.File, own.KeyFile) + "tls-client-ca = '" + own.KeyFile + "'", "holds no certificate", 1},
		{"keytab = '/nonexistent'", "warning: setting keytab: its file cannot be opened: no such file", 0},
		{"[[nsdb-login]]\nnsdb = 'localhost'\nbind-dn = 'cn=a'\npassword-file = '" + hidden + "'", "password-file of the nsdb-login for localhost", 0},
	} {
		cmd := lab.Command(lab.Binary(t), "config", "check", "/dev/stdin")
		cmd.Stdin = strings.NewReader(c.settings)
		got := lab.Try(t, cmd)
		if got.Status != c.status || !strings.Contains(got.Stderr, c.want) || c.want == "" && got.Stderr != "" {
			t.Errorf("%s\nwant status %d and %q, got %v", c.settings, c.status, c.want, got)
		}
		wantNoSecret(t, c.settings, got.Stderr)
	}
}
