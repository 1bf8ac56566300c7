package lab

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// Cached returns a directory of the user's cache, and has fill make its content on first use.
func Cached(name string, fill func(dir string) error) (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(cache, "fedgate", name)
	if _, err := os.Stat(dir); err == nil { // without the lock, whose file would count as a change to the guest
		return dir, nil
	}
	return dir, Locked(dir+".lock", func() error {
		if _, err := os.Stat(dir); err == nil {
			return nil
		}
		// Under another name until complete, so that an interrupted one is never used.
		partial := dir + ".partial"
		defer os.RemoveAll(partial)
		if err := errors.Join(os.RemoveAll(partial), os.Mkdir(partial, 0o755)); err != nil {
			return err
		}
		if err := fill(partial); err != nil {
			return err
		}
		return os.Rename(partial, dir)
	})
}

// Unpack returns a cached directory with the files of Debian packages, and of all that apt
// would install or upgrade with them. It is for servers whose installation would change
// the machine's own libraries. Tests must not write there.
func Unpack(t testing.TB, packages ...string) (root string) {
	t.Helper()
	Need(t, "apt-get", "dpkg-deb")
	root, err := Cached(strings.Join(packages, "+"), func(dir string) error {
		plan, err := OutputIn("", "apt-get", append([]string{"--simulate", "--no-install-recommends", "install"}, packages...)...)
		if err != nil {
			return err
		}
		all := slices.Clone(packages)
		for line := range strings.Lines(plan) {
			if words := strings.Fields(line); len(words) > 1 && words[0] == "Inst" && !slices.Contains(all, words[1]) {
				all = append(all, words[1])
			}
		}
		return Extract(dir, all...)
	})
	Must(t, err)
	return root
}

// Extract downloads Debian packages, and puts their files into dir.
func Extract(dir string, packages ...string) error {
	if _, err := OutputIn(dir, "apt-get", append([]string{"-q", "download"}, packages...)...); err != nil {
		return fmt.Errorf("%w\nthe package lists may be old: run apt-get update", err)
	}
	return extractAll(dir, dir)
}

// UnpackSuite is Unpack for a program that only another suite of Debian has. All its
// libraries come along, the C library too, from the mirror that this machine uses.
func UnpackSuite(t testing.TB, suite, name string) (root string) {
	t.Helper()
	Need(t, "apt-get", "dpkg-deb")
	root, err := Cached(suite+"-"+name, func(dir string) error {
		mirrors, err := OutputIn("", "apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian")
		mirror, _, _ := strings.Cut(mirrors, "\n")
		if mirror == "" {
			return errors.Join(errors.New("apt knows no Debian mirror: run apt-get update"), err)
		}
		state := t.TempDir()
		list := fmt.Sprintf("deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] %s %s main\n", mirror, suite)
		options := []string{"-q", "-y", "--no-install-recommends"}
		for _, option := range []string{
			"Dir::Etc::SourceList=" + state + "/sources.list", "Dir::Etc::SourceParts=-", "Dir::Log=" + state,
			"Dir::State=" + state, "Dir::State::Status=" + os.DevNull, "Dir::Cache=" + state, "Debug::NoLocking=true",
			"Acquire::Languages=none", "APT::Update::Error-Mode=any",
		} {
			options = append(options, "-o", option)
		}
		if err := os.WriteFile(state+"/sources.list", []byte(list), 0o644); err != nil {
			return err
		}
		for _, args := range [][]string{{"update"}, {"install", "--download-only", name}} {
			if _, err := OutputIn("", "apt-get", slices.Concat(options, args)...); err != nil {
				return err
			}
		}
		return extractAll(state+"/archives", dir)
	})
	Must(t, err)
	return root
}

func extractAll(from, dir string) error {
	debs, _ := filepath.Glob(filepath.Join(from, "*.deb"))
	if len(debs) == 0 {
		return fmt.Errorf("apt-get left no package in %s", from)
	}
	for _, deb := range debs {
		if _, err := OutputIn(dir, "dpkg-deb", "--extract", deb, "."); err != nil {
			return err
		}
		if err := os.Remove(deb); err != nil {
			return err
		}
	}
	return nil
}

// OutputIn runs a program in dir, where there is no test to fail.
func OutputIn(dir, program string, args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := Command(program, args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	cmd.Env = append(cmd.Environ(), "CGO_ENABLED=0")
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%v: %w\n%s%s", cmd, err, out, &stderr)
	}
	return string(out), nil
}

// Overlaid returns a command that sees the /usr of root, from Unpack, over the machine's own.
// It is root in a mount namespace of its own, so it may mount more.
func Overlaid(root, program string, args ...string) *exec.Cmd {
	unshare := []string{"--mount"}
	if os.Geteuid() != 0 {
		unshare = append(unshare, "--map-root-user")
	}
	const script = `mount -t overlay -o "lowerdir=$0/usr:/usr" overlay /usr; PATH=$PATH:/usr/sbin exec "$@"`
	return Command("unshare", slices.Concat(unshare, []string{"sh", "-ec", script, root, program}, args)...)
}
