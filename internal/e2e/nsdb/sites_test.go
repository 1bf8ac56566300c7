//go:build linux

package nsdb

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/pki"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/lab/slapd"
)

// These tests have directories as sites set them up, and follow each remedy.

func TestLDAPS(t *testing.T) {
	t.Parallel()
	nsdb, g := slapd.Start(t, slapd.Config{LDAPS: true}), startWithLogins(t, nil, "")
	u, name := newNSDBUser(t, nsdb, g.State), nsdb.Name.String()
	u.run(1, "fsn ls", "give --ldaps")
	u.run(1, "fsn ls --ldaps", "unknown authority.*give --ldaps --ca FILE")
	u.run(0, "fsn ls --ldaps --ca "+nsdb.CAFile)
	u.run(0, "fsn ls "+nsdb.URL+" --ca "+nsdb.CAFile)
	u.run(1, "fsn ls "+nsdb.URL+"/"+slapd.Suffix, "with no DN")
	u.run(2, "admin set-nsdb-params "+nsdb.URL, "nsdb add")

	u.run(0, "nsdb add "+name+" --follow-referrals --ca "+nsdb.CAFile)
	u.follow(u.run(1, "nsdb ls --check", "hung up"))
	u.run(0, "junction add /a 127.0.0.2:/a --ttl 0 --nsdb "+nsdb.URL+" LOGIN")
	u.run(0, "nsdb ls --check", name+" +ldaps +yes +1 +up")

	// The setting survives the ways that it can be copied or touched.
	file := filepath.Join(t.TempDir(), "namespace.toml")
	exported := u.run(0, "export", "version = 2", "ldaps = true")
	u.run(0, "nsdb add "+name, "without TLS")
	write(t, file, strings.NewReplacer("ldaps = true", "", "name = '", "name = 'ldaps://", `name = "`, `name = "ldaps://`).Replace(exported))
	u.run(0, "apply "+file, "ldaps")
	u.run(0, "admin set-nsdb-params "+name+" --ca "+nsdb.CAFile)
	g.Restart(t)
	u.run(0, "resolve "+g.Addr()+":/a", "127.0.0.2:/a")

	plain := slapd.Start(t, slapd.Config{TLS: true})
	u = newNSDBUser(t, plain, g.State)
	u.run(0, "nsdb add ldaps://"+plain.Name.String()+" --ca "+plain.CAFile)
	u.follow(u.run(1, "nsdb ls --check", "not for ldaps"))
	u.run(0, "nsdb ls --check")
}

func TestTLSRemedies(t *testing.T) {
	t.Parallel()
	nsdb := slapd.Start(t, slapd.Config{TLS: true, CommonNameOnly: true, Global: "security tls=1"})
	g := startWithLogins(t, []string{"SSL_CERT_FILE=" + nsdb.CAFile}, "")
	u := newNSDBUser(t, nsdb, g.State)
	u.run(0, "nsdb add "+nsdb.URL)
	u.follow(u.run(1, "doctor", "--ca FILE.*--system-ca"))
	const remedy = "common name does not count.*subjectAltName = DNS:localhost"
	u.run(1, "doctor", remedy)
	u.run(1, "fsn ls", remedy)
	nsdb.Renew(t, pki.Life)
	u.run(0, "doctor")

	u.run(0, "nsdb add "+nsdb.URL+" --system-ca")
	u.run(0, "nsdb ls --check", "yes +no +0 +up")
	u.run(0, "admin get-nsdb-params "+nsdb.URL, "tls")
	u.run(1, "fsn ls", "unknown authority") // the command's system does not have it
	// An NSDB's own anchors shut out the system's.
	stranger, _, _ := pki.Certify(t, "localhost")
	u.run(0, "nsdb add "+nsdb.URL+" --ca "+stranger)
	u.follow(u.run(1, "nsdb ls --check", "unknown authority"))
	u.run(0, "nsdb ls --check")
}

func TestCheckSaysUpOnlyIfFilesetsCanBeRead(t *testing.T) {
	t.Parallel()
	const suffix = `access to dn.base="` + slapd.Suffix + `" by * read` + "\n"
	for name, c := range map[string]struct {
		rules    string
		junction bool
	}{
		"nothing":          {"access to * by * disclose", false},
		"only the NCE":     {`access to dn.subtree="` + slapd.NCE + `" by * read`, false},
		"only the suffix":  {suffix, false},
		"no FSNs":          {suffix + `access to dn.base="` + slapd.NCE + `" by * read`, false},
		"no FSNs, quietly": {suffix + `access to dn.base="` + slapd.NCE + `" attrs=entry,objectClass by * read`, true},
		"no FSLs":          {"access to filter=(!(objectClass=fedfsFsl)) by * read", true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			nsdb := slapd.Start(t, slapd.Config{Databases: map[string]string{
				slapd.Suffix: c.rules + "\ndatabase config\nrootdn cn=admin," + slapd.Suffix,
			}})
			g, fsn := startWithLogins(t, nil, ""), nsdb.AddFileset(t, 0, "nfs://127.0.0.2//a")
			u := newNSDBUser(t, nsdb, g.State)
			if u.run(0, "nsdb add "+nsdb.URL); c.junction {
				rig.AddLDAPJunction(t, g.Gateway, "/a", fsn)
			}
			u.run(1, "nsdb ls --check --json", `"state": "unusable"`, `"remedy": .*nsdb acl`)
			nsdb.Load(t, u.run(0, "nsdb acl --format ldif --nce "+slapd.NCE))
			u.run(0, "nsdb ls --check", "up, answered")
			u.run(0, "fsn show "+fsn.UUID.String(), "127.0.0.2:/a")
		})
	}
}

func TestLeastAccessOpensNothingElse(t *testing.T) {
	t.Parallel()
	rules := lab.Run(t, lab.Binary(t), "nsdb", "acl", "--format", "conf", "--nce", slapd.Suffix, "--context", slapd.Suffix)
	nsdb := slapd.Start(t, slapd.Config{NoNCE: true, Preload: account("uid=alice," + slapd.Suffix), Databases: map[string]string{slapd.Suffix: rules}})
	u := newNSDBUser(t, nsdb, t.TempDir())
	u.run(0, "nsdb init LOGIN --nce "+slapd.Suffix)
	u.run(0, "fsn create LOGIN 127.0.0.2:/a --description text")
	u.run(0, "fsn show 127.0.0.2:/a", "text")
	seen := lab.Run(t, "ldapsearch", "-x", "-LLL", "-H", nsdb.URL, "-b", slapd.Suffix)
	if strings.Count(seen, "dn: ") != 3 || strings.Contains(seen, "alice") || strings.Contains(seen, "\no: ") {
		t.Errorf("anonymous clients see:\n%s", seen)
	}
	u.run(0, "nsdb acl", "(?s)access to.*olcAccess.*aci:")
	u.run(1, `nsdb acl --bind-dn cn=*`, "special in a rule")
	u.run(1, "nsdb acl --context o=other", "not in the naming context")
}

func TestClosedSuffixIsNoFault(t *testing.T) {
	t.Parallel()
	nsdb := slapd.Start(t, slapd.Config{
		Contexts:  []string{slapd.Suffix, "o=a", "o=b", "o=c"},
		Databases: map[string]string{"o=a": "require authc", "o=b": "access to * by * disclose", "o=c": "security tls=1"},
	})
	g := startWithLogins(t, nil, "")
	u := newNSDBUser(t, nsdb, g.State)
	u.run(0, "nsdb add "+nsdb.URL)
	u.run(0, "nsdb init LOGIN", "set up already")
	id := strings.TrimSpace(u.run(0, "fsn create LOGIN"))
	u.run(0, "fsn ls", id)
	u.run(0, "nsdb nces", slapd.NCE)
	u.run(0, "nsdb ls --check", "up, answered")
	u.run(0, "doctor")
	u.run(1, "fsn show "+uuid.NewString(), "no such FSN")
}

func TestListingAdaptsToLimits(t *testing.T) {
	t.Parallel()
	const count = 600
	var ldif strings.Builder
	for range count {
		ldif.WriteString(slapd.FSNLDIF(slapd.NCE, uuid.New(), 300) + "\n")
	}
	for _, limit := range []string{"size.pr=100", "size.pr=7", "size.prtotal=disabled", "size.unchecked=100"} {
		t.Run(limit, func(t *testing.T) {
			t.Parallel()
			nsdb := slapd.Start(t, slapd.Config{Preload: ldif.String(), Databases: map[string]string{
				slapd.Suffix: "sizelimit " + limit + "\ndatabase config\nrootdn cn=admin," + slapd.Suffix,
			}})
			u := newNSDBUser(t, nsdb, t.TempDir())
			list := func(line string) {
				if n := len(lab.Lines(u.run(0, line))); n != count {
					t.Errorf("%s lists %d FSNs, want %d", line, n, count)
				}
			}
			if strings.Contains(limit, "unchecked") {
				u.run(1, "fsn ls", "root DN, or raise size.unchecked")
				list("fsn ls LOGIN")
				nsdb.Load(t, "dn: olcDatabase={1}mdb,cn=config\nchangetype: modify\nreplace: olcSizeLimit\nolcSizeLimit: size.unchecked=1000\n")
			}
			list("fsn ls")
		})
	}
}

func TestJunctionNamesAConsumer(t *testing.T) {
	t.Parallel()
	provider := slapd.Start(t, slapd.Config{Global: "moduleload syncprov\nloglevel stats", Databases: map[string]string{slapd.Suffix: "overlay syncprov"}})
	replica := fmt.Sprintf("syncrepl rid=1 provider=%s type=refreshAndPersist retry=\"1 +\" searchbase=%q\n", provider.URL, slapd.Suffix)
	consumer := slapd.Start(t, slapd.Config{Empty: true, Databases: map[string]string{slapd.Suffix: replica + "updateref " + provider.URL}})
	mute := slapd.Start(t, slapd.Config{Empty: true, Databases: map[string]string{slapd.Suffix: replica}})
	for _, s := range []*slapd.Server{consumer, mute} {
		lab.Eventually(t, func() error {
			if r := lab.Try(t, lab.Command("ldapsearch", "-x", "-H", s.URL, "-b", slapd.NCE)); r.Status != 0 {
				return fmt.Errorf("not replicated: %v", r)
			}
			return nil
		})
	}
	g := startWithLogins(t, nil, "")
	u, at := newNSDBUser(t, consumer, g.State), " LOGIN --provider "+provider.Name.String()
	u.run(0, "nsdb add "+consumer.URL+" --follow-referrals")
	u.run(0, "nsdb add "+provider.URL)
	u.run(1, "junction add /a 127.0.0.2:/a --nsdb localhost LOGIN", "give --provider "+provider.Name.String())
	u.run(1, "fsn create LOGIN --nsdb "+mute.URL, "give --provider with")
	if strings.Contains(provider.Log(), `BIND dn="cn=admin`) {
		t.Error("the password followed the referral")
	}
	u.run(0, "fsn create --nsdb "+mute.URL+at)

	// Each change shows at once, long before the TTL is over.
	resolve := "resolve " + g.Addr() + ":/a"
	u.run(0, "junction add /a 127.0.0.2:/a --ttl 3600 --nsdb localhost"+at)
	u.run(0, "junction show /a", consumer.Name.String(), "127.0.0.2:/a")
	u.run(1, "location add /a 127.0.0.3:/a LOGIN", "give --provider "+provider.Name.String())
	u.run(0, "location add /a 127.0.0.3:/a"+at)
	u.run(0, resolve, "127.0.0.3:/a")
	u.run(0, "fsl delete /a 127.0.0.2:/a LOGIN --nsdb "+provider.URL)
	u.run(0, "location replace 127.0.0.3 127.0.0.4 --no-check"+at)
	u.run(0, resolve, `order:\n +1\. +127.0.0.4:/a.*\n$`)

	consumer.Stop(t)
	u.run(0, "location add /a 127.0.0.5:/a"+at, "has not got the change.*--refresh")
	consumer.Restart(t)
	lab.Eventually(t, func() error {
		if shown := u.run(0, "junction show /a --refresh"); !strings.Contains(shown, "127.0.0.5:/a") {
			return fmt.Errorf("the gateway has:\n%s", shown)
		}
		return nil
	})
}
