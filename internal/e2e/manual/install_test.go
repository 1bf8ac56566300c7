//go:build linux

package manual

import (
	"debug/elf"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/site"
)

const installing = "docs/getting-started/installing.md"

// runBuild runs a script that may take minutes on a new machine.
func runBuild(t *testing.T, dir, script string, env ...string) string {
	t.Helper()
	cmd := site.Here.Command(script)
	cmd.Dir, cmd.Env = dir, append(cmd.Environ(), env...)
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, lab.Tail(string(out)))
	}
	return strings.TrimSpace(string(out))
}

func TestInstallingFromGit(t *testing.T) {
	lab.Need(t, "git")
	// A repository of the files as they are now, with the same commit for the same files.
	repo := t.TempDir()
	env := []string{"GIT_CONFIG_GLOBAL=" + t.TempDir() + "/config", "GIT_ALLOW_PROTOCOL=file", "url=file://" + repo}
	for _, who := range []string{"AUTHOR", "COMMITTER"} {
		env = append(env, "GIT_"+who+"_NAME=test", "GIT_"+who+"_EMAIL=test@localhost", "GIT_"+who+"_DATE=2020-01-01T00:00:00Z")
	}
	runBuild(t, top, fmt.Sprintf(`git init --quiet --bare --initial-branch main %[1]q; export GIT_DIR=%[1]q GIT_WORK_TREE=.
		git add --all; git commit --quiet --message test`, repo), env...)
	// Every other module comes from the module cache.
	env = append(env, "GOSUMDB=off", "GOPROXY=file://"+runBuild(t, top, "go env GOMODCACHE")+"/cache/download")

	for _, script := range readPage(t, installing).section(t, "Only the program, from a git URL").blocks(t, "sh") {
		bin := t.TempDir()
		runBuild(t, t.TempDir(), script, append(env, "GOBIN="+bin)...)
		lab.WantMatches(t, lab.Run(t, bin+"/fedgate", "--version"), `^fedgate \S+`)
		program, err := elf.Open(bin + "/fedgate")
		lab.Must(t, err)
		if program.Section(".interp") != nil {
			t.Errorf("this installs a program that is not static:\n%s", script)
		}
		lab.Must(t, program.Close())
	}
}

// TestFromThePackage has only the files that a package's user has.
func TestFromThePackage(t *testing.T) {
	lab.Need(t, "make")
	dist := guest.SharedDir(t)
	if !guest.Inside() {
		runBuild(t, top, `make package DIST="$dist"`, "dist="+dist)
		guest.Fresh()
	}
	guest.RunFor(t, 10*time.Minute, func(t *testing.T) {
		s := site.New(t)
		s.FileServer(t, "fs1.example.com", "rw", "/export/apollo", "/export/home/alice")
		s.Name(t, site.Address, "gw.example.com", "gw1.example.com", "gw2.example.com")
		guest.ReplaceFile(t, "/etc/fstab", "", 0o644)
		site.Here.Run(t, "rm /usr/bin/fedgate; cp "+dist+"/*.tar.gz /var/tmp") // systemd's own /run hides the shared directory
		m := site.Boot(t, "fedgate.service", "autofs.service")
		m.Run(t, "cd /var/tmp\n"+readPage(t, installing).section(t, "From the tarball").script(t))
		lab.WantText(t, m.Run(t, readPage(t, "docs/getting-started/first-namespace.md").script(t)),
			"1.  fs1.example.com:/export/apollo", "0 faults, 0 warnings")

		p := readPage(t, "docs/tasks/domain-roots.md")
		steps, zone := p.section(t, "On the gateway").blocks(t, "sh"), p.blocks(t, "zone")[0]
		if got := m.Run(t, steps[0]); got != zone {
			t.Errorf("the records are\n%s\nbut the page says\n%s", got, zone)
		}
		serveZone(t, zone)
		lab.WantMatches(t, m.Run(t, steps[1]), `gw1.example.com.*ok`, `gw2.example.com.*ok`)
		lab.WantText(t, m.Run(t, p.section(t, "On each client").script(t)), "hello\n")
		m.Run(t, "umount -R /nfs4/example.com; fedgate domain add example.net; /etc/auto.fedgate example.net")

		const program = "/etc/auto.fedgate"
		m.Write(t, program, m.Run(t, "head -n -1 "+program)+p.blocks(t, "autofs")[0])
		m.WantHello(t, "/nfs4/example.com/home/alice", "fs1.example.com")
		m.WantFailure(t, "ls /nfs4/example.net/", "No such file or directory")
		m.Run(t, "umount -R /nfs4/example.com; systemctl stop fedgate")
	}, "ip", "systemctl", "automount", "dnsmasq")
}

// serveZone makes the guest's DNS answer with SRV records, under example.net as well.
func serveZone(t *testing.T, zone string) {
	address := guest.NewAddress(t)
	command := "dnsmasq --no-daemon --conf-file=" + os.DevNull + " --no-resolv --local=/#/ --bind-interfaces --listen-address=" + address
	for _, record := range lab.Lines(zone) {
		f := strings.Fields(record) // name IN SRV priority weight port target
		for _, name := range []string{f[0], strings.Replace(f[0], ".com", ".net", 1)} {
			command += " --srv-host=" + strings.Join([]string{name, f[6], f[5], f[3], f[4]}, ",")
		}
	}
	site.Here.Start(t, command).Await(t, "started, version")
	guest.ReplaceFile(t, "/etc/resolv.conf", "nameserver "+address+"\n", 0o644)
}
