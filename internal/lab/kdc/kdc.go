// Package kdc runs a throw-away MIT Kerberos KDC on loopback, on the host or in the guest.
// On the host it also runs Samba's KDC, and sssd's ticket cache daemon.
//
//	k := kdc.Start(t, kdc.Config{})
//	keytab := k.Keytab(t, "nfs/localhost")
//	env := k.Env(k.Login(t, "alice"))
package kdc

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
)

// Realm is the realm of a KDC whose Config names none.
const Realm = "FEDGATE.TEST"

const (
	port         = "18888"
	addrAttempts = 20
)

// Programs returns what Start needs, for guest.Run.
func Programs() []string { return []string{"krb5kdc", "kdb5_util", "kadmin.local", "kinit"} }

// Config describes a KDC. The zero value is ready for use.
type Config struct {
	Realm string
	// EncryptionTypes are those of all keys, as krb5.conf spells them. The default is
	// MIT's: aes256-cts-hmac-sha1-96 and aes128-cts-hmac-sha1-96.
	EncryptionTypes []string
	// AnyTransit issues tickets whatever realms the client came through, and leaves the check to the service.
	AnyTransit bool
}

// KDC is a running krb5kdc. It ends with the test.
type KDC struct{ realm }

// realm is what every kind of KDC has.
type realm struct {
	Realm string
	// Addr is where it listens, as HOST:PORT.
	Addr string
	// ConfigFile is a krb5.conf for clients and servers. It rules out all use of DNS.
	ConfigFile string

	dir   string
	files atomic.Int32
}

// Start creates a realm with no users, and returns when its KDC answers.
func Start(t testing.TB, cfg Config) *KDC {
	t.Helper()
	lab.Need(t, Programs()...)
	k := new(KDC)
	k.init(t, cmp.Or(cfg.Realm, Realm))
	k.configure(t, cfg)
	lab.Output(t, k.Command("kdb5_util", "create", "-s", "-P", "lab-secret"))
	for range addrAttempts {
		if k.launch(t) {
			return k
		}
		k.configure(t, cfg)
	}
	t.Fatal("krb5kdc did not start")
	return nil
}

func (k *realm) init(t testing.TB, name string) {
	k.Realm, k.dir = name, lab.ShortTempDir(t)
	k.ConfigFile = filepath.Join(k.dir, "krb5.conf")
}

// configure picks an address. Each KDC has its own, because krb5kdc shares a port
// that is in use rather than fail.
func (k *realm) configure(t testing.TB, cfg Config) {
	t.Helper()
	k.Addr = net.JoinHostPort(fmt.Sprintf("127.88.%d.%d", rand.N(256), 1+rand.N(254)), port)
	keyTypes := cfg.EncryptionTypes
	if keyTypes == nil {
		keyTypes = []string{"aes256-cts-hmac-sha1-96", "aes128-cts-hmac-sha1-96"}
	}
	text := fmt.Sprintf(`[libdefaults]
	default_realm = %[1]s
	dns_lookup_kdc = false
	dns_lookup_realm = false
	dns_uri_lookup = false
	dns_canonicalize_hostname = false
	qualify_shortname = ""
	rdns = false
	udp_preference_limit = 1
	permitted_enctypes = %[4]s
[realms]
	%[1]s = {
		kdc = %[2]s
		kdc_listen = %[2]s
		kdc_tcp_listen = %[2]s
		database_name = %[3]s/principal
		key_stash_file = %[3]s/stash
		master_key_type = %[5]s
		supported_enctypes = %[4]s
		default_principal_flags = +preauth
		reject_bad_transit = %[6]t
	}
[logging]
	kdc = STDERR
`, k.Realm, k.Addr, k.dir, strings.Join(keyTypes, " "), keyTypes[0], !cfg.AnyTransit)
	if err := os.WriteFile(k.ConfigFile, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
}

// launch reports whether krb5kdc came up.
func (k *KDC) launch(t testing.TB) bool {
	t.Helper()
	probe, err := net.Listen("tcp", k.Addr)
	if err != nil || probe.Close() != nil {
		return false
	}
	process := lab.Start(t, k.Command("krb5kdc", "-n"))
	process.Await(t, "commencing operation")
	return true
}

// Env returns the variables that aim a program at this KDC and, unless it is "", at
// a ticket cache.
func (k *realm) Env(cache string) []string {
	return []string{
		"KRB5_CONFIG=" + k.ConfigFile,
		"KRB5CCNAME=FILE:" + cmp.Or(cache, filepath.Join(k.dir, "no-tickets")),
		"KRB5RCACHEDIR=" + k.dir,
	}
}

// Command returns a command that is aimed at this KDC.
func (k *realm) Command(program string, args ...string) *exec.Cmd {
	return k.aim(lab.Command(program, args...))
}

func (k *realm) aim(cmd *exec.Cmd) *exec.Cmd {
	cmd.Env = append(append(os.Environ(), k.Env("")...), "KRB5_KDC_PROFILE="+k.ConfigFile)
	return cmd
}

// Admin runs kadmin commands, such as "modprinc -maxlife 1m alice", and returns what
// they print. One that fails does not fail the test.
func (k *KDC) Admin(t testing.TB, commands ...string) string {
	t.Helper()
	cmd := k.Command("kadmin.local", "-p", "lab")
	cmd.Stdin = strings.NewReader(strings.Join(commands, "\n") + "\n")
	result := lab.Try(t, cmd)
	return result.Stdout + result.Stderr
}

// Keytab returns a new keytab with the present keys of principals such as
// "nfs/localhost". It creates those that do not exist.
func (k *KDC) Keytab(t testing.TB, principals ...string) (path string) {
	t.Helper()
	path = k.newFile("keytab")
	var commands []string
	for _, p := range principals {
		commands = append(commands, "addprinc -randkey "+p, "ktadd -norandkey -k "+path+" "+p)
	}
	output := k.Admin(t, commands...)
	for _, p := range principals {
		if !strings.Contains(output, "Entry for principal "+p+" ") {
			t.Fatalf("kadmin.local gave no key for %s:\n%s", p, output)
		}
	}
	return path
}

// Login returns a new ticket cache for a principal, which it creates if need be.
func (k *KDC) Login(t testing.TB, principal string) (path string) {
	t.Helper()
	path = k.newFile("tickets")
	lab.Output(t, k.Command("kinit", "-k", "-t", k.Keytab(t, principal), "-c", path, principal))
	return path
}

func (k *realm) newFile(kind string) string {
	return filepath.Join(k.dir, fmt.Sprint(kind, k.files.Add(1)))
}

func answers(network, address string) error {
	conn, err := net.Dial(network, address)
	if err != nil {
		return err
	}
	return conn.Close()
}
