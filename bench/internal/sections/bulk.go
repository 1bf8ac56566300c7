//go:build linux

package main

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/fedgate/fedgate/bench"
	"github.com/fedgate/fedgate/bench/internal/figures"
	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/etcd"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
)

// Bulk work is on junctions in one directory, which are all on one server and move to another.
const bulkDirectory, bulkServer, bulkNewServer = "/people", "127.0.0.2", "127.0.0.3"

// bulkRounds is few, since each takes minutes.
const bulkRounds = 2

// bulkEntry returns the name of a junction, and its path on the server.
func bulkEntry(i int) (name, path string) {
	j := junction(i)
	_, path, _ = strings.Cut(j.Locations[0], ":")
	return filepath.Base(j.Path), path
}

func (s *section) writeMap(n int) string {
	var text []byte
	for i := range n {
		name, path := bulkEntry(i)
		text = fmt.Appendf(text, "%s %s:%s\n", name, bulkServer, path)
	}
	file := filepath.Join(s.TempDir(), "auto.people")
	s.must(os.WriteFile(file, text, 0o644))
	return file
}

// job is a gateway whose commands are timed, each on n junctions.
type job struct {
	*section
	*lab.Gateway
	name string
	n    int
}

func (s *section) measureBulk() {
	small, large := s.Size(30_000), s.Size(300_000)
	exports := s.buildStore(large, func(tx *namespace.Tx, i int) error {
		_, path := bulkEntry(i)
		return tx.Mkdir(pathname.MustParse(path))
	})
	lab.StartGateway(s, lab.GatewayConfig{State: s.newState(exports), Listen: []string{bulkServer + ":2049", bulkNewServer + ":2049"}, Args: []string{"--backups=0"}})
	var turns []turn
	for _, size := range []struct {
		name   string
		n      int
		shared bool
	}{{figures.LocalSmall, small, false}, {figures.LocalLarge, large, false}, {figures.EtcdSmall, small, true}, {figures.EtcdLarge, large, true}} {
		source := s.writeMap(size.n)
		turns = append(turns, func() {
			file := filepath.Join(s.TempDir(), "namespace.toml")
			s.withJob(s.today(), size.name, size.n, size.shared, func(j job) { j.everyCommand(source, file) })
			s.withJob(s.today(), size.name, size.n, size.shared, func(j job) { j.timed(figures.Apply, "%d added", "apply", file) })
		})
	}
	rounds := min(s.Rounds, bulkRounds)
	s.repeat(rounds, turns)
	source := s.writeMap(large)
	s.withJob(s.release(), figures.ReleaseLarge, large, false, func(j job) { j.importMap(source) })
	s.repeat(rounds, []turn{func() { s.referBesideImport(source) }})
}

// withJob stops the gateway and its etcd afterwards, and removes their files.
func (s *section) withJob(b build, name string, n int, shared bool, work func(job)) {
	outer := s.T
	defer func() { s.T = outer }()
	if !outer.Run(name, func(t *testing.T) {
		s.T = t
		cfg := lab.GatewayConfig{Program: b.program, Args: s.Serve}
		if shared {
			cfg.Args = append([]string{"--etcd", etcd.Start(t, etcd.Config{}).URLs()}, s.Serve...)
		}
		work(job{s, lab.StartGateway(t, cfg), name, n})
	}) {
		outer.FailNow()
	}
}

func (j job) importMap(source string) {
	j.timed(figures.Import, "%d added", "import", "autofs", source, "--under", bulkDirectory)
}

// everyCommand leaves the export in file.
func (j job) everyCommand(source, file string) {
	j.importMap(source)
	j.must(os.WriteFile(file, j.timed(figures.Export, "", "export"), 0o644))
	if found := bytes.Count(j.timed(figures.Find, "", "find", "--server", bulkServer), []byte(bulkDirectory)); found != j.n {
		j.Fatalf("find lists %d junctions of %d", found, j.n)
	}
	j.timed(figures.Doctor, "", "doctor")
	j.timed(figures.Replace, "%d changed", "location", "replace", "--no-check", bulkServer, bulkNewServer)
	backup := filepath.Join(j.TempDir(), "backup")
	j.timed("backup", "", "backup", backup)
	j.timed(figures.Remove, "", "rm", "-r", bulkDirectory)
	j.timed(figures.Undo, "", "undo")
	j.timed(figures.Restore, " %d\n", "restore", "--force", backup)
}

// timed runs a command, whose output must have want with the number of junctions in it.
func (j job) timed(name, want string, args ...string) []byte {
	before, began := j.stat(j.PID()), time.Now()
	out := j.output(j.Command(args...))
	took := time.Since(began).Seconds()
	if want != "" && !bytes.Contains(out, fmt.Appendf(nil, want, j.n)) {
		j.Fatalf("%s prints %s", name, lab.Tail(string(out)))
	}
	j.add(name, j.name, figures.Seconds, took)
	j.add(name, j.name, figures.CPUSeconds, j.stat(j.PID()).CPUTime()-before.CPUTime())
	fmt.Printf("%s, %s: %.2f s\n", name, j.name, took)
	return out
}

// output is lab.Output without its limit on time.
func (s *section) output(cmd *exec.Cmd) []byte {
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		s.Fatalf("%v: %v\n%s%s", cmd, err, lab.Tail(string(out)), lab.Tail(stderr.String()))
	}
	return out
}

// referBesideImport asks for as long as such an import took alone, which the load makes longer.
func (s *section) referBesideImport(source string) {
	seconds, _ := s.Value(figures.Key{Case: figures.Import, Server: figures.LocalLarge, Metric: figures.Seconds})
	length := time.Duration(seconds * float64(time.Second))
	g, cfg := s.startFedgate(s.today(), 1000)
	defer g.Stop(s)
	fixed := load{figures.FixedRate, func(c *bench.Config) { c.Connections, c.Minor, c.Rate = 16, 1, 2000 }}
	s.recordStats(fixed.name, figures.Idle, s.run(cfg, fixed, length).Stats)
	importing := lab.Start(s, g.Command("import", "autofs", source, "--under", bulkDirectory))
	s.recordStats(fixed.name, figures.Importing, s.run(cfg, fixed, length).Stats)
	if importing.Wait(s) != 0 {
		s.Fatal(importing.Log())
	}
}
