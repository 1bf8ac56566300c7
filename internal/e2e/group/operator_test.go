//go:build linux

package group

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/etcd"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/manage"
)

// This file does what an operator does: it reads messages and pages, and types what they say.

const (
	tasksPage     = "../../../docs/tasks/high-availability.md"
	referencePage = "../../../docs/reference/groups.md"
)

var keptFile = regexp.MustCompile(`/[^\s"]+/kept/[^\s"]+\.backup`)

func startEtcd(t *testing.T, version etcd.Version, args ...string) *etcd.Cluster {
	t.Helper()
	return etcd.Start(t, etcd.Config{Version: version, Args: args})
}

func join(t *testing.T, cluster *etcd.Cluster, name string, args ...string) *lab.Gateway {
	t.Helper()
	return lab.StartGateway(t, groupMember(name, cluster.URLs(), args...))
}

// unstarted returns a stopped gateway whose state directory is new.
func unstarted(t *testing.T) *lab.Gateway {
	t.Helper()
	g := lab.StartGateway(t, alone())
	g.Stop(t)
	g.State = lab.ShortTempDir(t)
	return g
}

// tryRestart is Restart for a start that may be refused. It returns the refusal, or "".
func tryRestart(t *testing.T, g *lab.Gateway) (refusal string) {
	t.Helper()
	g.Stop(t)
	p, ready := lab.Start(t, g.Command(append([]string{"serve", "--rpcbind=false", "--listen", g.Addr()}, g.Args...)...)), regexp.MustCompile(`\bready\b.*nfs`)
	lab.Eventually(t, func() error {
		if !p.Exited() && !ready.MatchString(p.Log()) {
			return errors.New("the gateway neither starts nor ends")
		}
		return nil
	})
	if !p.Exited() {
		g.Process = p
		return ""
	} else if status := p.Wait(t); status != 1 {
		t.Fatalf("serve ended with status %d", status)
	}
	return p.Log()
}

func restart(t *testing.T, g *lab.Gateway) {
	t.Helper()
	if refusal := tryRestart(t, g); refusal != "" {
		t.Fatalf("the gateway does not start:\n%s", refusal)
	}
}

// commandsIn returns the arguments of the fedgate commands that a text prescribes.
func commandsIn(text string) (commands [][]string) {
	for _, match := range regexp.MustCompile("`fedgate ([^`]+)`").FindAllStringSubmatch(text, -1) {
		commands = append(commands, strings.Fields(match[1]))
	}
	return commands
}

// follow runs the first command that a text prescribes after a cue.
func follow(t *testing.T, g *lab.Gateway, text, cue string) string {
	t.Helper()
	_, advice, _ := strings.Cut(text, cue)
	commands := commandsIn(advice)
	if len(commands) == 0 {
		t.Fatalf("no command follows %q in:\n%s", cue, text)
	}
	return g.Run(t, commands[0]...)
}

// awaitStatus returns the output of status, once that has a text.
func awaitStatus(t *testing.T, g *lab.Gateway, text string) (status string) {
	t.Helper()
	lab.Eventually(t, func() error {
		if status = g.Run(t, "status"); !strings.Contains(status, text) {
			return fmt.Errorf("%q is missing from:\n%s", text, status)
		}
		return nil
	})
	return status
}

// followStatus waits for status to offer a remedy, and runs it.
func followStatus(t *testing.T, g *lab.Gateway, cue string) string {
	t.Helper()
	return follow(t, g, awaitStatus(t, g, cue), cue)
}

// recipe returns the first block of commands under a page's heading.
func recipe(t *testing.T, page, heading string) string {
	t.Helper()
	text, err := os.ReadFile(page)
	lab.Must(t, err)
	match := regexp.MustCompile("(?s)# " + heading + "\n[^#]*?```sh\n(.*?)```").FindSubmatch(text)
	if match == nil {
		t.Fatalf("%s has no commands under %q", page, heading)
	}
	return string(match[1])
}

// goAlone follows the manual.
func goAlone(t *testing.T, g *lab.Gateway) {
	t.Helper()
	g.Stop(t)
	lab.Run(t, "sh", "-c", strings.ReplaceAll(recipe(t, tasksPage, "Go on alone"), "/var/lib/fedgate", g.State))
	g.Args = nil
	restart(t, g)
}

func add(t *testing.T, g *lab.Gateway, path string) {
	t.Helper()
	rig.AddJunction(t, g, path, "127.0.0.2:"+path)
}

func entriesOf(t testing.TB, g *lab.Gateway) (entries []manage.Entry) {
	t.Helper()
	client := control.NewClient(g.State)
	defer client.Close()
	lab.Must(t, control.List.Call(t.Context(), client, manage.ListRequest{Recursive: true}, func(e manage.Entry) error {
		entries = append(entries, e)
		return nil
	}))
	return entries
}

// junctionsOf returns the junctions, sorted. They must be as add made them.
func junctionsOf(t *testing.T, g *lab.Gateway) (paths []string) {
	t.Helper()
	for _, e := range entriesOf(t, g) {
		if path := e.Path.String(); len(e.Locations) == 1 && e.Locations[0].String() == "127.0.0.2:"+path {
			paths = append(paths, path)
		} else if e.Type == manage.JunctionEntry {
			t.Errorf("%s leads to %v", path, e.Locations)
		}
	}
	slices.Sort(paths)
	return paths
}

// awaitAll waits until the gateways are in a state, and have just the given junctions.
func awaitAll(t *testing.T, state, paths string, gateways ...*lab.Gateway) {
	t.Helper()
	for _, g := range gateways {
		awaitGroupState(t, g, state)
		lab.Eventually(t, func() error {
			if got := strings.Join(junctionsOf(t, g), " "); got != paths {
				return fmt.Errorf("%v has %q, want %q", g.Args, got, paths)
			}
			return nil
		})
	}
}

// wantKept checks the junctions in the file that a command's output names last.
func wantKept(t *testing.T, output, paths string) (file string) {
	t.Helper()
	files := keptFile.FindAllString(output, -1)
	if len(files) == 0 {
		t.Fatalf("no kept file is named in:\n%s", output)
	}
	g := lab.StartGateway(t, alone())
	g.Run(t, "restore", files[len(files)-1])
	if got := strings.Join(junctionsOf(t, g), " "); got != paths {
		t.Errorf("%q was kept, want %q", got, paths)
	}
	g.Stop(t)
	return files[len(files)-1]
}
