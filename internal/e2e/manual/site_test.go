//go:build linux

package manual

import (
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
)

// siteAddress is the guest's own address on a site's network.
const siteAddress = "192.0.2.100"

// site is the network 192.0.2.0/24 of the manual's examples, as a bridge in the guest.
type site struct{ hosts string }

func newSite(t *testing.T) *site {
	t.Helper()
	hosts, err := os.ReadFile("/etc/hosts")
	lab.Must(t, err)
	guest.ReplaceFile(t, "/etc/hosts", string(hosts), 0o644)
	// The program is where a package puts it, since machines have a /run of their own.
	program, err := os.ReadFile(lab.Binary(t))
	lab.Must(t, err)
	guest.ReplaceFile(t, "/usr/bin/fedgate", string(program), 0o755)
	here.run(t, "modprobe -a bridge veth autofs4; ip link add site up type bridge; ip address add "+siteAddress+"/24 dev site")
	t.Cleanup(func() { here.run(t, "ip link delete site") })
	return &site{strings.Replace(string(hosts), " "+guest.FileServerName, "", 1)} // the README has that name too
}

// name enters names for an address in the hosts file, which all machines share.
func (s *site) name(t *testing.T, address string, names ...string) {
	t.Helper()
	s.hosts += address + " " + strings.Join(names, " ") + "\n"
	lab.Must(t, os.WriteFile("/etc/hosts", []byte(s.hosts), 0o644))
}

// machine is a set of namespaces to run commands in.
type machine struct {
	enter []string // the command that leads there
	pid   int      // of a process that sees its files
}

// here is the guest itself.
var here = machine{pid: os.Getpid()}

// isolate makes namespaces that last until the test ends.
func isolate(t *testing.T, namespaces ...string) machine {
	t.Helper()
	holder := lab.Start(t, lab.Command("unshare", slices.Concat(namespaces, []string{"sh", "-c", "echo ready; exec sleep infinity"})...))
	holder.Await(t, "ready")
	return machine{append([]string{"nsenter", "--target", strconv.Itoa(holder.PID())}, namespaces...), holder.PID()}
}

// machine adds a machine with its own eth0, /run and the other directories named.
func (s *site) machine(t *testing.T, name string, dirs ...string) machine {
	t.Helper()
	// Linux remembers what it knew of a server's address, so each is used once in a boot.
	unused := guest.NewAddress(t)
	n, err := strconv.Atoi(unused[strings.LastIndexByte(unused, '.')+1:])
	lab.Must(t, err)
	address := fmt.Sprint("192.0.2.", 100+n)
	s.name(t, address, name)
	m := isolate(t, "--net", "--mount", "--uts")
	here.run(t, fmt.Sprintf("ip link add port%d master site up type veth peer name eth0 netns %d", n, m.pid))
	m.run(t, fmt.Sprintf(`hostname %s; ip link set lo up; ip link set eth0 up; ip address add %s/24 dev eth0
		for dir in /run %s; do mkdir -p $dir; mount -t tmpfs -o mode=755 own $dir; done; mkdir -p "$TMPDIR"`,
		name, address, strings.Join(dirs, " ")))
	return m
}

// fileServer adds a Linux nfsd with an identity of its own. It exports /srv as its root,
// "rw" or "ro", and each of the directories has a file "hello" that names the server.
func (s *site) fileServer(t *testing.T, name, access string, dirs ...string) machine {
	t.Helper()
	m := s.machine(t, name, "/srv", "/var/lib/nfs")
	m.run(t, fmt.Sprintf(`for dir in %s; do mkdir -p /srv$dir; echo "Hello from $HOSTNAME" >/srv$dir/hello; done
		modprobe nfsd cltrack_prog=; mount -t nfsd nfsd /proc/fs/nfsd
		touch /var/lib/nfs/etab /etc/exports
		echo '/srv *(%s,fsid=0,insecure,no_root_squash,no_subtree_check)' >/run/exports
		mount --bind /run/exports /etc/exports; exportfs -r`, strings.Join(dirs, " "), access))
	m.start(t, "rpc.mountd --foreground --no-nfs-version 2 --no-nfs-version 3")
	m.run(t, "rpc.nfsd --no-nfs-version 3 --no-udp --grace-time 10 2")
	t.Cleanup(func() { m.run(t, "rpc.nfsd 0") })
	return m
}

// gateway starts a gateway under a name, beside the guest's own client.
func (s *site) gateway(t *testing.T, names ...string) *lab.Gateway {
	t.Helper()
	address := guest.NewAddress(t)
	s.name(t, address, names...)
	return guest.StartGateway(t, lab.GatewayConfig{Listen: []string{address + ":2049"}})
}

func (m machine) command(script string) *exec.Cmd {
	args := slices.Concat(m.enter, strictShell, []string{script})
	return lab.Command(args[0], args[1:]...)
}

func (m machine) run(t *testing.T, script string) string {
	t.Helper()
	return lab.Output(t, m.command(script))
}

func (m machine) try(t *testing.T, script string) lab.Result {
	t.Helper()
	return lab.Try(t, m.command(script))
}

// start runs one command until the test ends.
func (m machine) start(t *testing.T, command string) *lab.Process {
	t.Helper()
	return lab.Start(t, m.command("exec "+command))
}

// gatewayMachine adds a machine that has what the package gives a gateway.
func (s *site) gatewayMachine(t *testing.T, name string) machine {
	t.Helper()
	if _, err := user.Lookup("fedgate"); err != nil {
		here.run(t, "systemd-sysusers - <"+top+"packaging/systemd/fedgate.sysusers")
	}
	m := s.machine(t, name, "/etc/fedgate", "/etc/keepalived", "/var/lib/fedgate")
	m.run(t, "chown fedgate /var/lib/fedgate")
	return m
}

// serve runs the gateway as the package's unit does.
func (m machine) serve(t *testing.T) *lab.Process {
	t.Helper()
	p := m.start(t, "setpriv --reuid fedgate --regid fedgate --clear-groups "+
		"env XDG_STATE_HOME=/var/lib fedgate serve --config /etc/fedgate/fedgate.toml")
	p.Await(t, `\bready\b.*nfs`)
	return p
}

// write writes a file as the machine sees it.
func (m machine) write(t *testing.T, path, content string) {
	t.Helper()
	lab.Must(t, os.WriteFile(fmt.Sprintf("/proc/%d/root%s", m.pid, path), []byte(content), 0o644))
}

// wantHello checks which file server a directory is read from.
func (m machine) wantHello(t *testing.T, dir, server string) {
	t.Helper()
	lab.WantText(t, m.run(t, "cat "+dir+"/hello"), "Hello from "+server)
}

// wantFailure checks that a script fails with a message.
func (m machine) wantFailure(t *testing.T, script, message string) {
	t.Helper()
	if result := m.try(t, script); result.Status == 0 || !strings.Contains(result.Stderr, message) {
		t.Errorf("%s: %v\nwant a failure with %q", script, result, message)
	}
}

// boot runs systemd as the first process of a namespace, until the test ends. It has the
// mounts of /etc/fstab, and of the system's units only those that are named.
func boot(t *testing.T, services ...string) machine {
	t.Helper()
	// Not a temporary directory, which the new /run would hide.
	const units, generators = "/var/lib/test-units", "/var/lib/test-generators"
	for _, dir := range []string{units, generators} {
		lab.Must(t, os.RemoveAll(dir))
		lab.Must(t, os.MkdirAll(dir, 0o755))
	}
	const bare = "[Unit]\nDefaultDependencies=no\n"
	for _, name := range []string{"sysinit", "basic", "network-online", "remote-fs"} {
		here.write(t, units+"/"+name+".target", bare)
	}
	here.write(t, units+"/multi-user.target", bare+"Wants=remote-fs.target\nAfter=remote-fs.target\n")
	for _, name := range services {
		lab.Must(t, os.Symlink("/lib/systemd/system/"+name, units+"/"+name))
	}
	lab.Must(t, os.Symlink("/lib/systemd/system-generators/systemd-fstab-generator", generators+"/systemd-fstab-generator"))
	cmd := lab.Command("unshare", "--pid", "--fork", "--kill-child", "--mount-proc", "--uts", "--cgroup", "sh", "-c",
		"mount -t tmpfs run /run && exec /lib/systemd/systemd --system --unit=multi-user.target --log-target=kmsg --default-standard-output=kmsg")
	cmd.Env = append(cmd.Environ(), "container=test", "SYSTEMD_UNIT_PATH="+units+":/run/systemd/generator", "SYSTEMD_GENERATOR_PATH="+generators)
	systemd := lab.Start(t, cmd)
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the kernel's log:\n%s", lab.Tail(lab.Run(t, "dmesg")))
		}
	})
	spaces := fmt.Sprintf("/proc/%d/ns/", systemd.PID())
	m := machine{[]string{"nsenter", "--pid=" + spaces + "pid_for_children", "--mount=" + spaces + "mnt"}, systemd.PID()}
	lab.Eventually(t, func() error {
		if result := m.try(t, "systemctl is-active multi-user.target"); result.Status != 0 {
			return fmt.Errorf("%v\n%s", result, systemd.Log())
		}
		return nil
	})
	return m
}
