//go:build linux

// Package site makes machines in the guest, out of namespaces: file servers, gateways,
// and clients that boot systemd.
package site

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

// Address is the guest's own address on a site's network.
const Address = "192.0.2.100"

// Site is the network 192.0.2.0/24 of the manual's examples, as a bridge in the guest.
type Site struct{ hosts string }

// New makes the network, until the test ends.
func New(t *testing.T) *Site {
	t.Helper()
	hosts, err := os.ReadFile("/etc/hosts")
	lab.Must(t, err)
	guest.ReplaceFile(t, "/etc/hosts", string(hosts), 0o644)
	// The program is where a package puts it, since machines have a /run of their own.
	program, err := os.ReadFile(lab.Binary(t))
	lab.Must(t, err)
	guest.ReplaceFile(t, "/usr/bin/fedgate", string(program), 0o755)
	Here.Run(t, "modprobe -a bridge veth autofs4; ip link add site up type bridge; ip address add "+Address+"/24 dev site")
	t.Cleanup(func() { Here.Run(t, "ip link delete site") })
	return &Site{strings.Replace(string(hosts), " "+guest.FileServerName, "", 1)} // the README has that name too
}

// Name enters names for an address in the hosts file, which all machines share.
func (s *Site) Name(t *testing.T, address string, names ...string) {
	t.Helper()
	s.hosts += address + " " + strings.Join(names, " ") + "\n"
	lab.Must(t, os.WriteFile("/etc/hosts", []byte(s.hosts), 0o644))
}

// Machine is a set of namespaces to run commands in.
type Machine struct {
	enter []string // the command that leads there
	PID   int      // of a process that sees its files
}

// Here is the guest itself.
var Here = Machine{PID: os.Getpid()}

// Isolate makes namespaces that last until the test ends.
func Isolate(t *testing.T, namespaces ...string) Machine {
	t.Helper()
	holder := lab.Start(t, lab.Command("unshare", slices.Concat(namespaces, []string{"sh", "-c", "echo ready; exec sleep infinity"})...))
	holder.Await(t, "ready")
	return Machine{append([]string{"nsenter", "--target", strconv.Itoa(holder.PID())}, namespaces...), holder.PID()}
}

// Machine adds a machine with its own eth0, /run and the other directories named.
func (s *Site) Machine(t *testing.T, name string, dirs ...string) Machine {
	t.Helper()
	// Linux remembers what it knew of a server's address, so each is used once in a boot.
	unused := guest.NewAddress(t)
	n, err := strconv.Atoi(unused[strings.LastIndexByte(unused, '.')+1:])
	lab.Must(t, err)
	address := fmt.Sprint("192.0.2.", 100+n)
	s.Name(t, address, name)
	m := Isolate(t, "--net", "--mount", "--uts")
	Here.Run(t, fmt.Sprintf("ip link add port%d master site up type veth peer name eth0 netns %d", n, m.PID))
	m.Run(t, fmt.Sprintf(`hostname %s; ip link set lo up; ip link set eth0 up; ip address add %s/24 dev eth0
		for dir in /run %s; do mkdir -p $dir; mount -t tmpfs -o mode=755 own $dir; done; mkdir -p "$TMPDIR"`,
		name, address, strings.Join(dirs, " ")))
	return m
}

// Gateway starts a gateway under a name, beside the guest's own client.
func (s *Site) Gateway(t *testing.T, names ...string) *lab.Gateway {
	t.Helper()
	address := guest.NewAddress(t)
	s.Name(t, address, names...)
	return guest.StartGateway(t, lab.GatewayConfig{Listen: []string{address + ":2049"}})
}

// Command returns a shell that runs a script on the machine, and stops at the first failure.
func (m Machine) Command(script string) *exec.Cmd {
	args := slices.Concat(m.enter, []string{"bash", "-e", "-o", "pipefail", "-c"}, []string{script})
	return lab.Command(args[0], args[1:]...)
}

// Run runs a script that must succeed, and returns its standard output.
func (m Machine) Run(t *testing.T, script string) string {
	t.Helper()
	return lab.Output(t, m.Command(script))
}

// Try runs a script that may fail.
func (m Machine) Try(t *testing.T, script string) lab.Result {
	t.Helper()
	return lab.Try(t, m.Command(script))
}

// Start runs one command until the test ends.
func (m Machine) Start(t *testing.T, command string) *lab.Process {
	t.Helper()
	return lab.Start(t, m.Command("exec "+command))
}

// GatewayMachine adds a machine that has what the package gives a gateway.
func (s *Site) GatewayMachine(t *testing.T, name string) Machine {
	t.Helper()
	if _, err := user.Lookup("fedgate"); err != nil {
		root, err := lab.Root()
		lab.Must(t, err)
		Here.Run(t, "systemd-sysusers - <"+root+"/packaging/systemd/fedgate.sysusers")
	}
	m := s.Machine(t, name, "/etc/fedgate", "/etc/keepalived", "/var/lib/fedgate")
	m.Run(t, "chown fedgate /var/lib/fedgate")
	return m
}

// Serve runs the gateway as the package's unit does.
func (m Machine) Serve(t *testing.T) *lab.Process {
	t.Helper()
	p := m.Start(t, "setpriv --reuid fedgate --regid fedgate --clear-groups "+
		"env XDG_STATE_HOME=/var/lib fedgate serve --config /etc/fedgate/fedgate.toml")
	p.Await(t, `\bready\b.*nfs`)
	return p
}

// Write writes a file as the machine sees it.
func (m Machine) Write(t *testing.T, path, content string) {
	t.Helper()
	lab.Must(t, os.WriteFile(fmt.Sprintf("/proc/%d/root%s", m.PID, path), []byte(content), 0o644))
}

// WantHello checks which file server a directory is read from.
func (m Machine) WantHello(t *testing.T, dir, server string) {
	t.Helper()
	lab.WantText(t, m.Run(t, "cat "+dir+"/hello"), "Hello from "+server)
}

// WantFailure checks that a script fails with a message.
func (m Machine) WantFailure(t *testing.T, script, message string) {
	t.Helper()
	if result := m.Try(t, script); result.Status == 0 || !strings.Contains(result.Stderr, message) {
		t.Errorf("%s: %v\nwant a failure with %q", script, result, message)
	}
}

// Boot runs systemd as the first process of a namespace, until the test ends. It has the
// mounts of /etc/fstab, and of the system's units only those that are named.
func Boot(t *testing.T, services ...string) Machine {
	t.Helper()
	// Not a temporary directory, which the new /run would hide.
	const units, generators = "/var/lib/test-units", "/var/lib/test-generators"
	for _, dir := range []string{units, generators} {
		lab.Must(t, os.RemoveAll(dir))
		lab.Must(t, os.MkdirAll(dir, 0o755))
	}
	const bare = "[Unit]\nDefaultDependencies=no\n"
	for _, name := range []string{"sysinit", "basic", "network-online", "remote-fs"} {
		Here.Write(t, units+"/"+name+".target", bare)
	}
	Here.Write(t, units+"/multi-user.target", bare+"Wants=remote-fs.target\nAfter=remote-fs.target\n")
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
	m := Machine{[]string{"nsenter", "--pid=" + spaces + "pid_for_children", "--mount=" + spaces + "mnt"}, systemd.PID()}
	lab.Eventually(t, func() error {
		if result := m.Try(t, "systemctl is-active multi-user.target"); result.Status != 0 {
			return fmt.Errorf("%v\n%s", result, systemd.Log())
		}
		return nil
	})
	return m
}
