//go:build linux

package nsdb

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"
	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/lab/slapd"
)

// nsdbUser runs commands with the variables of fedfs-utils set for one NSDB.
type nsdbUser struct {
	*testing.T
	nsdb *slapd.Server
	env  []string
}

// newNSDBUser aims at the gateway in state, where there need be none.
func newNSDBUser(t *testing.T, nsdb *slapd.Server, state string) nsdbUser {
	return nsdbUser{t, nsdb, []string{
		"FEDGATE_STATE=" + state, "GORACE=atexit_sleep_ms=0", "FEDFS_NSDB_NCE=",
		"FEDFS_NSDB_HOST=localhost", fmt.Sprint("FEDFS_NSDB_PORT=", nsdb.Name.Port()), "FEDFS_NSDB_ADMIN=" + nsdb.AdminDN,
	}}
}

// run splits line at spaces, with LOGIN for the password's flag, and checks the exit
// status and what is printed. It returns the standard output.
func (u nsdbUser) run(status int, line string, patterns ...string) string {
	u.Helper()
	cmd := lab.Command(lab.Binary(u), strings.Fields(strings.ReplaceAll(line, "LOGIN", "--password-file -"))...)
	cmd.Env, cmd.Stdin = append(cmd.Environ(), u.env...), strings.NewReader(slapd.Password+"\n")
	r := lab.Try(u, cmd)
	if r.Status != status {
		u.Fatalf("fedgate %.200s: want status %d, got %v", line, status, r)
	}
	lab.WantMatches(u, r.Stdout+r.Stderr, patterns...)
	return r.Stdout
}

// stored returns the directory as ldapsearch sees it.
func (u nsdbUser) stored() string { return u.nsdb.Search(u, "-b", slapd.Suffix) }

func TestNSDBCommandsWithoutGateway(t *testing.T) {
	t.Parallel()
	nsdb := slapd.Start(t, slapd.Config{NoNCE: true, TLS: true})
	u := newNSDBUser(t, nsdb, t.TempDir())
	u.run(0, "nsdb nces --json", `^\[\]\n`, "nsdb init")
	u.run(1, "fsn create LOGIN", "nsdb init")
	u.run(1, "nsdb init LOGIN -D cn=nobody,"+slapd.Suffix, "cannot authenticate")
	u.run(0, "nsdb init LOGIN --ca "+nsdb.CAFile, "^set up "+slapd.NCE)
	u.run(0, "nsdb init --json --password-file "+nsdb.PasswordFile, `"changed": false`)
	u.run(0, "nsdb nces", slapd.NCE+" +"+slapd.Suffix)
	empty := u.stored()

	// The example of RFC 7532 5.1.3.1.
	const fsn, fsl, at = "e8c4761c-eb3b-4307-86fc-f702da197966", "ba89a802-41a9-44cf-8447-dda367590eb3", "nfs://127.0.0.2:20049//tmp/fsl_path"
	u.run(0, "fsn create LOGIN --uuid "+strings.ToUpper(fsn), "^"+fsn+"\n$")
	u.run(1, "fsn create LOGIN --uuid "+fsn, "already exists")
	u.run(0, "fsl create LOGIN "+fsn+" "+at+" --uuid "+fsl+" --currency 0 --writable --split=false --rdma=false --class-simul 1"+
		" --class-fileid 1 --class-writever 1 --class-change 1 --class-readdir 9 --read-rank 7 --read-order 8 --write-rank 5"+
		" --write-order 6 --valid-for 300 --annotation foo=bar --description text")
	lab.WantLines(t, nsdb.Search(t, "-b", slapd.NCE, "(objectClass=fedfsFsl)"), append(
		lab.Lines(strings.Replace(exampleFSL, "This is a description.", "text", 1)),
		"dn: "+slapd.FSLDN(slapd.NCE, uuid.MustParse(fsn), uuid.MustParse(fsl)))...)

	// From here on, locations name everything.
	id := uuid.MustParse(strings.TrimSpace(u.run(0, "fsl create LOGIN "+at+" 127.0.0.3:/(*)")))
	if id.Version() != 4 {
		t.Errorf("%s is not of version 4", id)
	}
	lab.WantLines(t, nsdb.Search(t, "-b", slapd.NCE, "(fedfsFslUuid="+id.String()+")"), lab.Lines(
		slapd.FSLLDIF(slapd.NCE, uuid.MustParse(fsn), id, "", "fedfsNfsURI: nfs://127.0.0.3//%28%2A%29"))...)
	u.run(1, "fsl create LOGIN "+at+" "+at, "twice")
	u.run(1, "fsl set LOGIN 127.0.0.3:/(*) --location "+at, "twice")
	u.run(1, "fsl show 127.0.0.3:/*", "no FSL")
	u.run(0, "fsl set LOGIN 127.0.0.3:/(*) --location 127.0.0.3:/b --going")
	u.run(0, "fsl show 127.0.0.3:/b", id.String(), "read-only, going")
	u.run(0, "fsn set LOGIN "+at+" --ttl 7 --annotation a=b --description first")
	u.run(0, "fsn set LOGIN "+at+" --remove-annotation a --annotation c=d")
	u.run(0, "fsn show "+at, `ttl: +7 s\nannotation: +"c" = "d"\ndescription: +first\n`, "127.0.0.3:/b")
	u.run(0, "fsn ls", "^"+fsn+" +7 +"+slapd.NCE+" +first\n$")

	other := strings.TrimSpace(u.run(0, "fsn create LOGIN 127.0.0.3:/b 127.0.0.4:/b"))
	u.run(1, "fsl delete LOGIN 127.0.0.3:/b", "several FSNs", other, fsn)
	u.run(1, "fsn delete LOGIN 127.0.0.4:/b", "--recursive")
	u.run(0, "fsn delete LOGIN -r 127.0.0.4:/b")
	u.run(0, "fsl delete LOGIN 127.0.0.3:/b")
	u.run(0, "fsl delete LOGIN "+fsn+" "+fsl)
	u.run(0, "fsn delete LOGIN "+fsn)
	u.run(1, "fsn show "+fsn, "no such FSN")
	if got := u.stored(); got != empty {
		t.Errorf("left behind:\n%s", got)
	}
}

func TestNSDBListingAndContainers(t *testing.T) {
	t.Parallel()
	const count, second = 1200, "o=second" // over slapd's size limit
	var ldif strings.Builder
	for range count {
		ldif.WriteString(slapd.FSNLDIF(slapd.NCE, uuid.New(), 300) + "\n")
	}
	nsdb := slapd.Start(t, slapd.Config{Contexts: []string{slapd.Suffix, second}, Preload: ldif.String()})
	u := newNSDBUser(t, nsdb, t.TempDir())
	u.run(0, "nsdb init LOGIN --nce ou=more,"+second)
	u.run(1, "fsn create LOGIN", "give --nce")
	narrow := u
	narrow.env = append(narrow.env, "FEDFS_NSDB_NCE=ou=more,"+second)
	id := strings.TrimSpace(narrow.run(0, "fsn create LOGIN"))
	narrow.run(0, "fsn ls", "^"+id+" +300 +ou=more,"+second+"\n$")
	var all []struct{ FSN fedfs.FSN }
	lab.Must(t, json.Unmarshal([]byte(u.run(0, "fsn ls --json")), &all))
	if len(all) != count+1 {
		t.Errorf("listed %d FSNs, want %d", len(all), count+1)
	}
}

func TestLDAPJunctionCommands(t *testing.T) {
	t.Parallel()
	// No file server runs, and probes would reorder them.
	nsdb, g := slapd.Start(t, slapd.Config{}), lab.StartGateway(t, lab.GatewayConfig{Args: []string{"--probe-interval", "0"}})
	u, resolve := newNSDBUser(t, nsdb, g.State), "resolve "+g.Addr()+":/p/a"
	u.run(1, "junction add /p/a 127.0.0.2:/a --nsdb localhost LOGIN", "nsdb add")
	u.run(0, "nsdb add "+nsdb.Name.String())
	u.run(0, "nsdb ls", "not asked yet")
	u.run(0, "junction add /p/a 127.0.0.4:/a 127.0.0.2:/a --nsdb localhost --ttl 3600 LOGIN")
	u.run(0, resolve, `1\. +127.0.0.4:/a +writable.*\n +2\. +127.0.0.2:/a +writable`)
	u.run(0, "junction show /p/a", `cached: +read \w+ ago, valid for another (1h0m0s|5\dm)`)
	u.run(0, "nsdb ls", " 1 +up, answered")

	// Each change shows at once, long before the TTL is over.
	u.run(0, "location add /p/a 127.0.0.3:/a LOGIN")
	u.run(0, "location set /p/a 127.0.0.4:/a --write-rank 1 LOGIN")
	u.run(0, resolve, `1\. +127.0.0.2:/a.*\n +2\. +127.0.0.3:/a.*\n +3\. +127.0.0.4:/a`)
	u.run(0, "location rm /p/a 127.0.0.2:/a LOGIN")
	u.run(0, "fsl delete /p/a 127.0.0.3:/a LOGIN")
	u.run(0, resolve, `order:\n +1\. +127.0.0.4:/a.*\n$`)

	u.run(0, "junction add /p/m 127.0.0.4:/m --mirror 127.0.0.2:/m --options noexec --nsdb localhost LOGIN")
	u.run(0, "resolve "+g.Addr()+":/p/m", `1\. +127.0.0.4:/m +writable.*\n +2\. +127.0.0.2:/m +read-only`)
	u.run(0, "junction show /p/m", `options: +noexec\n`)

	before := u.stored()
	long := strings.Repeat("/"+strings.Repeat("n", 255), 8)
	u.run(1, "junction add /p/a 127.0.0.2:/b --nsdb localhost LOGIN", "exists already")
	u.run(1, "junction add "+long+" 127.0.0.2:"+long+" --nsdb localhost LOGIN", "4,096 bytes")
	u.run(1, "junction add /q/b 127.0.0.2:/b --nsdb localhost LOGIN -D cn=nobody,"+slapd.Suffix, "cannot authenticate")
	u.run(1, "junction add /q/b 127.0.0.2:/b --options nosiud --nsdb localhost LOGIN", "did you mean")
	u.run(1, "ls /q")
	u.run(1, "location add /p/a 127.0.0.4:/a LOGIN", "twice")
	u.run(1, "location rm /p/a 127.0.0.4:/a LOGIN", "last location")
	u.run(1, "location set /p/a 127.0.0.9:/a --going LOGIN", "does not exist")
	u.run(1, "fsn show /p/a --nsdb localhost:1", "not in localhost:1")
	u.run(0, "junction add /p/b 127.0.0.2:/b") // FEDFS_NSDB_HOST has no say
	u.run(1, "fsn show /p/b", "built-in")
	if after := u.stored(); after != before {
		t.Errorf("before:\n%s\nafter:\n%s", before, after)
	}

	nsdb.Stop(t)
	u.run(0, "junction show /p/a --refresh", "refresh failed: .*cannot connect", "127.0.0.4:/a")
	u.run(0, "nsdb ls", `down for \w+: cannot connect`)
	u.run(1, "nsdb ls --check --json", `"state": "down"`)
	nsdb.Restart(t)
	u.run(0, "nsdb ls --check", "up, answered")
	u.run(0, "fsn delete /p/a -r LOGIN", "leads nowhere")
	u.run(1, "junction show /p/a", "cached: +no", "does not resolve: .*no such FSN")
}

// TestLDAPJunctionIsUndone lets the last step fail, after the checks have passed.
func TestLDAPJunctionIsUndone(t *testing.T) {
	t.Parallel()
	nsdb, g := slapd.Start(t, slapd.Config{Global: "loglevel stats"}), lab.StartGateway(t, lab.GatewayConfig{})
	g.Run(t, "nsdb", "add", nsdb.Name.String())
	pipe := t.TempDir() + "/password"
	lab.Must(t, syscall.Mkfifo(pipe, 0o600))
	add := lab.Start(t, g.Command("junction", "add", "/a", "127.0.0.2:/a", "--nsdb", nsdb.Name.String(), "-D", nsdb.AdminDN, "--password-file", pipe))
	var password *os.File
	lab.Eventually(t, func() (err error) {
		password, err = os.OpenFile(pipe, os.O_WRONLY|syscall.O_NONBLOCK, 0) // fails until the command reads
		return err
	})
	rig.AddJunction(t, g, "/a", "127.0.0.3:/first")
	_, err := io.WriteString(password, slapd.Password)
	lab.Must(t, err)
	lab.Must(t, password.Close())
	if status := add.Wait(t); status != 1 {
		t.Errorf("exit status %d", status)
	}
	lab.WantMatches(t, add.Log(), "exists already")
	lab.WantLines(t, nsdb.Search(t, "-b", nsdb.NCE, "1.1"), "dn: "+nsdb.NCE)
	lab.WantMatches(t, nsdb.Log(), `ADD dn="fedfsFslUuid`)
}

func TestJunctionShowsSkippedEntries(t *testing.T) {
	t.Parallel()
	nsdb, g := slapd.Start(t, slapd.Config{}), lab.StartGateway(t, lab.GatewayConfig{})
	u := newNSDBUser(t, nsdb, g.State)
	fsn, bad := nsdb.AddFileset(t, 0, "nfs://127.0.0.2//good"), uuid.New()
	nsdb.Load(t, slapd.FSLLDIF(nsdb.NCE, fsn.UUID, bad, "nfs://127.0.0.3//a?b"))
	rig.AddLDAPJunction(t, g, "/a", fsn)
	skipped := "skipped: +fedfsFslUuid=" + bad.String() + ".*\n +because: .*%3F"
	u.run(0, "junction show /a", "cached: +no", "127.0.0.2:/good", skipped)
	u.run(0, "fsn show /a", skipped)
	u.run(0, "fsl delete /a 127.0.0.2:/good LOGIN")
	u.run(1, "junction show /a", "does not resolve", skipped)
	u.run(0, "fsl set /a "+bad.String()+" --location 127.0.0.3:/a?b LOGIN")
	u.run(0, "resolve "+g.Addr()+":/a", `127.0.0.3:/a\?b`)
}

func TestNSDBCommandsKeepToRecordedTLS(t *testing.T) {
	t.Parallel()
	secure, plain := slapd.Start(t, slapd.Config{TLS: true, Global: "security tls=1"}), slapd.Start(t, slapd.Config{Global: "loglevel stats"})
	g := lab.StartGateway(t, lab.GatewayConfig{})
	u := newNSDBUser(t, secure, g.State)
	u.run(1, "fsn create LOGIN", "give --ca")
	u.run(0, "fsn create LOGIN --ca "+secure.CAFile)
	u.run(0, "nsdb add "+secure.Name.String()+" --ca "+secure.CAFile)
	u.run(0, "junction add /a 127.0.0.2:/a --nsdb localhost LOGIN")
	u.run(0, "nsdb ls", "certificate valid until")

	u = newNSDBUser(t, plain, g.State)
	u.run(0, "nsdb add "+plain.Name.String()+" --ca "+secure.CAFile)
	u.run(1, "fsn create LOGIN --allow-clear-text", "StartTLS failed")
	u.run(1, "fsn ls", "StartTLS failed")
	if log := plain.Log(); strings.Contains(log, "BIND") || strings.Contains(log, "SRCH") {
		t.Errorf("something went in clear text:\n%s", log)
	}
}

func TestServersFromLDAPAreProbedBeforeTheirFirstUse(t *testing.T) {
	t.Parallel()
	nsdb, g := slapd.Start(t, slapd.Config{}), lab.StartGateway(t, lab.GatewayConfig{Args: []string{"--probe-interval", "3s"}})
	rig.AddLDAPJunction(t, g, "/a", nsdb.AddFileset(t, 300, "nfs://127.0.0.2:1//a", "nfs://127.0.0.3:1//a"))
	g.Await(t, "is down.*127.0.0.3:1")
}

// TestPresentDirectoryInNSDBOutage asks for the replicas of a fileset that is here.
func TestPresentDirectoryInNSDBOutage(t *testing.T) {
	t.Parallel()
	nsdb, g := slapd.Start(t, slapd.Config{}), lab.StartGateway(t, lab.GatewayConfig{})
	fsn := nsdb.AddFileset(t, 0, "nfs://127.0.0.2//")
	g.Run(t, "nsdb", "add", nsdb.Name.String())
	g.Run(t, "admin", "create-replication", "/", "--fsn", fsn.UUID.String(), "--nsdb", nsdb.Name.String())
	replicas := func() int {
		last := rig.InSession(t, g.Addr(), 1, &nfsv4.NfsArgop4_OP_PUTROOTFH{},
			&nfsv4.NfsArgop4_OP_GETATTR{Opgetattr: nfsv4.Getattr4args{AttrRequest: []uint32{1 << nfsv4.FATTR4_FS_LOCATIONS}}})
		var got nfsv4.FsLocations4
		_, err := got.ReadFrom(bytes.NewReader(last.(*nfsv4.NfsResop4_OP_GETATTR).Opgetattr.(*nfsv4.Getattr4res_NFS4_OK).Resok4.ObjAttributes.AttrVals))
		lab.Must(t, err)
		return len(got.Locations)
	}
	before := replicas()
	nsdb.Stop(t)
	if during := replicas(); before != 1 || during != 0 {
		t.Errorf("%d replicas before the outage and %d during it, want 1 and 0", before, during)
	}
}

func TestChangesInLDAPCanBeRepeated(t *testing.T) {
	t.Parallel()
	nsdb, g := slapd.Start(t, slapd.Config{}), lab.StartGateway(t, lab.GatewayConfig{Args: []string{"--probe-interval=0"}})
	u := newNSDBUser(t, nsdb, g.State)
	u.run(0, "nsdb add "+nsdb.Name.String())
	repeat := func(lines ...string) {
		for _, line := range lines {
			u.run(0, line+" LOGIN --json", `"changed": true`)
			stored := u.stored()
			if u.run(0, line+" LOGIN --json", `"changed": false`); u.stored() != stored {
				t.Errorf("the second `%s` changed the NSDB", line)
			}
		}
	}
	repeat("junction add /a 127.0.0.2:/a --if-missing --nsdb "+nsdb.Name.String(), "location add /a 127.0.0.3:/a --if-missing",
		"location set /a 127.0.0.3:/a --going", "fsl set /a 127.0.0.3:/a --read-rank 1", "fsn set /a --ttl 7", "location rm /a 127.0.0.3:/a --if-exists")
	u.run(1, "fsl create /a 127.0.0.2:/a LOGIN --json", `"code": "exists"`)
	u.run(1, "fsn delete /a --if-exists LOGIN --json", `"code": "refused"`)
	u.run(1, "fsn delete /a --if-exists LOGIN --json -D cn=nobody,"+slapd.Suffix, `"code": "forbidden"`)
	repeat("fsl delete /a 127.0.0.2:/a --if-exists", "fsn delete /a --if-exists")
	u.run(0, "fsn create LOGIN --json", `"uuid"`, `"changed": true`)
}
