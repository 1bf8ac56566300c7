//go:build linux

package site

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/kdc"
)

// KerberizeGuest gives the kernel's client and nfsd Kerberos until the test ends, and
// returns the KDC and a keytab for gateways on the hosts.
func KerberizeGuest(t *testing.T, hosts ...string) (k *kdc.KDC, keytab string) {
	k = kdc.Start(t, kdc.Config{})
	var services []string
	names, err := os.ReadFile("/etc/hosts")
	lab.Must(t, err)
	withGateways := string(names)
	for _, host := range hosts {
		// rpc.gssd asks for the name of an address.
		name := "gateway" + strings.ReplaceAll(host, ".", "-") + ".test"
		withGateways += host + " " + name + "\n"
		services = append(services, "nfs/"+name)
	}
	lab.Must(t, os.WriteFile("/etc/hosts", []byte(withGateways), 0o644))
	t.Cleanup(func() { lab.Must(t, os.WriteFile("/etc/hosts", names, 0o644)) })

	machine := k.Keytab(t, "nfs/localhost", "nfs/"+guest.FileServerName)
	StartSvcgssd(t, k, machine)
	StartGssd(t, k, machine)
	return k, k.Keytab(t, services...)
}

// StartSvcgssd gives nfsd Kerberos until the test ends.
func StartSvcgssd(t *testing.T, k *kdc.KDC, keytab string) *lab.Process {
	lab.Run(t, "modprobe", "-a", "rpcsec_gss_krb5", "cts")
	cmd := k.Command("rpc.svcgssd", "-f", "-v", "-n")
	cmd.Env = append(cmd.Env, "KRB5_KTNAME="+keytab)
	daemon := lab.Start(t, cmd)
	awaitOpenFile(t, daemon, "/auth.rpcsec.init/channel")
	return daemon
}

// StartGssd gives the kernel's client Kerberos until the test ends.
//
// For each new client, rpc.gssd opens the pipe "gssd", or failing that the old one, "krb5". If the
// kernel makes both between the two attempts, it keeps to the old one, which names no encryption
// types, and so asks for DES. strace hides that pipe from it.
func StartGssd(t *testing.T, k *kdc.KDC, keytab string) {
	lab.Need(t, "strace")
	lab.Run(t, "modprobe", "-a", "rpcsec_gss_krb5", "nfsv4", "cts")
	pipes := lab.ShortTempDir(t)
	lab.Must(t, unix.Mount("sunrpc", pipes, "rpc_pipefs", 0, ""))
	t.Cleanup(func() { lab.Must(t, unix.Unmount(pipes, unix.MNT_DETACH)) })
	cmd := k.Command("strace", "--daemonize", "--output", os.DevNull, "--trace=openat", "--trace-path=krb5", "--inject=openat:error=ENOENT",
		lab.Program("rpc.gssd"), "-f", "-v", "-k", keytab, "-p", pipes, "-d", lab.ShortTempDir(t))
	awaitOpenFile(t, lab.Start(t, cmd), "/clntXX/gssd")
}

// awaitOpenFile waits for a daemon to open the file by which the kernel knows that it runs.
func awaitOpenFile(t *testing.T, daemon *lab.Process, suffix string) {
	t.Helper()
	lab.Eventually(t, func() error {
		if daemon.Exited() {
			t.Fatalf("the daemon for %s has ended", suffix)
		}
		fds, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", daemon.PID()))
		for _, fd := range fds {
			if target, _ := os.Readlink(fd); strings.HasSuffix(target, suffix) {
				return nil
			}
		}
		return fmt.Errorf("%s is not open", suffix)
	})
}
