package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"

	"github.com/prometheus/procfs"

	"github.com/fedgate/fedgate/bench/internal/figures"
	"github.com/fedgate/fedgate/internal/lab"
)

const sectionsDir = "bench/internal/sections"

// section is a part of the comparison that can run alone.
type section struct{ name, title string }

func sections() []section {
	return []section{
		{"bulk", "Bulk work, by store and junctions"},
		{"referrals", "Referrals, by connections x depth"},
		{"guest", "Referrals in the guest (emulated)"},
		{"workloads", "Other workloads, on 4.1 at 16 x 1"},
		{"latency", "Equal offered rates, on 16 connections"},
		{"user", "What a user feels, in the guest (emulated)"},
		{"allocations", "Allocations for a referral"},
		{"ldap", "Resolution through slapd, at 16 x 1"},
		{"scale", "Large namespaces"},
		{"storms", "10,000 clients on 4.1"},
		{"followers", "10,000 followers with 20 mounts each"},
	}
}

// runner runs sections, each as a process of its own.
type runner struct {
	program, fedgate string
	options          figures.Options
}

func newRunner(ctx context.Context, fedgate string, options figures.Options) (*runner, error) {
	if runtime.GOOS != "linux" || os.Geteuid() != 0 {
		return nil, errors.New("run this as root on Linux: Ganesha and the private network namespace need that")
	}
	root, err := os.Getwd()
	if err != nil {
		return nil, err
	}
	if !filepath.IsAbs(fedgate) {
		fedgate = filepath.Join(root, fedgate)
	}
	if options.Baseline, err = filepath.Abs(options.Baseline); err != nil {
		return nil, err
	}
	for _, program := range []string{fedgate, options.Baseline} {
		if _, err := exec.LookPath(program); err != nil {
			return nil, fmt.Errorf("%w; run `make bench` at the top of the tree", err)
		}
	}
	options.Serve = []string{"--http-listen=127.0.0.1:0", "--probe-interval=3s"}
	dir := filepath.Join(root, outDir)
	options.Stores, options.Result = filepath.Join(dir, "stores"), filepath.Join(dir, "section.json")
	r := &runner{filepath.Join(dir, "sections"), fedgate, options}
	build := exec.CommandContext(ctx, "go", "build", "-buildvcs=false", "-o", r.program, "./"+sectionsDir)
	build.Env = append(build.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		return nil, fmt.Errorf("%v: %w\n%s", build, err, out)
	}
	return r, nil
}

func (r *runner) measure(ctx context.Context, s section) (*figures.Section, error) {
	r.options.Which = s.name
	options, err := json.Marshal(r.options)
	if err != nil {
		return nil, err
	}
	// Even a section that is killed leaves no copy of a large store behind.
	scratch, err := os.MkdirTemp("", "bench")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(scratch)
	args := []string{r.program, "-test.timeout=2h"}
	env := []string{figures.OptionsVariable + "=" + string(options), lab.BinaryVariable + "=" + r.fedgate, "TMPDIR=" + scratch}
	if s.name != "guest" && s.name != "user" { // the guest has no network, but its kernel may have to be fetched
		args = append([]string{"unshare", "--net", "--mount", "--uts"}, args...)
	}
	cmd := exec.CommandContext(ctx, args[0], args[1:]...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = sectionsDir, os.Stdout, os.Stderr
	cmd.Env = append(cmd.Environ(), env...)
	if err := cmd.Run(); err != nil {
		return nil, err
	}
	result := new(figures.Section)
	return result, errors.Join(figures.Load(r.options.Result, result), os.Remove(r.options.Result))
}

// machine describes this machine, as far as it will say.
func machine() string {
	text := fmt.Sprintf("%d cores", runtime.NumCPU())
	if fs, err := procfs.NewDefaultFS(); err == nil {
		if cpus, err := fs.CPUInfo(); err == nil && len(cpus) > 0 {
			text += " (" + cpus[0].ModelName + ")"
		}
		if memory, err := fs.Meminfo(); err == nil && memory.MemTotalBytes != nil {
			text += fmt.Sprintf(", %.0f GiB", float64(*memory.MemTotalBytes)/(1<<30))
		}
	}
	if release, err := os.ReadFile("/proc/sys/kernel/osrelease"); err == nil {
		number, _, _ := strings.Cut(strings.TrimSpace(string(release)), "-")
		text += ", Linux " + number
	}
	return text
}

// software lists the versions that can be found.
func software(ctx context.Context, fedgate string) (versions []string) {
	for _, args := range [][]string{
		{fedgate, "--version"},
		{"dpkg-query", "-W", "-f", "${Package} ${source:Upstream-Version}\n", "nfs-ganesha", "slapd", "etcd-server", "autofs", "qemu-system-x86"},
	} {
		out, _ := exec.CommandContext(ctx, args[0], args[1:]...).Output()
		for line := range strings.Lines(string(out)) {
			versions = append(versions, strings.TrimSpace(line))
		}
	}
	return append(versions, runtime.Version())
}
