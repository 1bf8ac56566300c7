//go:build linux

package crash

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store/backup"
)

func TestMain(m *testing.M) { guest.Main(m) }

// quiet keeps a gateway from sending anything.
var quiet = []string{"--probe-interval", "0", "--dns-server", "127.0.0.1:1"}

// withHTTP turns the metrics on.
var withHTTP = []string{"--http-listen", "127.0.0.1:0"}

// follow types the commands that a text prescribes, of those that contain a word, with file for FILE.
func follow(t *testing.T, g *lab.Gateway, text, word, file string) (output string) {
	t.Helper()
	var script []string
	for _, match := range regexp.MustCompile("`(fedgate [^`]*)`").FindAllStringSubmatch(text, -1) {
		if strings.Contains(match[1], word) {
			script = append(script, strings.ReplaceAll(match[1], "FILE", file))
		}
	}
	if len(script) == 0 {
		t.Fatalf("no command with %q in:\n%s", word, text)
	}
	cmd := lab.Command("sh", "-ec", `exec 2>&1; fedgate() { "$0" "$@"; }; `+strings.Join(script, "; "), lab.Binary(t))
	cmd.Env = append(cmd.Environ(), "FEDGATE_STATE="+g.State)
	return lab.Output(t, cmd)
}

// refusal returns what a gateway says that must not start.
func refusal(t *testing.T, g *lab.Gateway) string {
	t.Helper()
	serve := lab.Start(t, g.Command(append([]string{"serve", "--rpcbind=false", "--listen", g.Addr()}, quiet...)...))
	lab.Eventually(t, func() error {
		if regexp.MustCompile(`\bready: `).MatchString(serve.Log()) {
			t.Fatalf("the gateway started, with %v", crashListing(t, g))
		} else if !serve.Exited() {
			return errors.New("serve is still running")
		}
		return nil
	})
	if status := serve.Wait(t); status != 1 {
		t.Fatalf("exit status %d", status)
	}
	return serve.Log()
}

// refused returns the complaint of a command that must fail.
func refused(t *testing.T, g *lab.Gateway, args ...string) string {
	t.Helper()
	result := g.Try(t, args...)
	if result.Status != 1 {
		t.Fatalf("%v: %v", args, result)
	}
	return result.Stdout + result.Stderr
}

// found returns what a pattern's group matches.
func found(t *testing.T, text, pattern string) string {
	t.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(text)
	if match == nil {
		t.Fatalf("no match for %q in:\n%s", pattern, text)
	}
	return match[1]
}

// add makes junctions, and returns the whole namespace.
func add(t *testing.T, g *lab.Gateway, paths ...string) map[string]string {
	t.Helper()
	for _, path := range paths {
		rig.AddJunction(t, g, path, "127.0.0.2:"+path)
	}
	return crashListing(t, g)
}

func wantListing(t *testing.T, g *lab.Gateway, want map[string]string) {
	t.Helper()
	if got := crashListing(t, g); !maps.Equal(got, want) {
		t.Fatalf("the namespace is\n%s\nwant\n%s", lab.Tail(fmt.Sprint(got)), lab.Tail(fmt.Sprint(want)))
	}
}

func storeOf(g *lab.Gateway) string { return filepath.Join(g.State, "fedgate.db") }

func read(t *testing.T, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	lab.Must(t, err)
	return data
}

// filesOf returns those in the state directory that match a pattern.
func filesOf(g *lab.Gateway, pattern string) []string {
	files, _ := filepath.Glob(filepath.Join(g.State, pattern))
	return files
}

func survey(path string) (namespace.Summary, error) {
	file, err := os.Open(path)
	if err != nil {
		return namespace.Summary{}, err
	}
	defer file.Close()
	return namespace.Survey(backup.Read(file))
}

// awaitOwnBackup returns the gateway's own backup of what it has now.
func awaitOwnBackup(t *testing.T, g *lab.Gateway) (file string) {
	t.Helper()
	lab.Eventually(t, func() error {
		status := rig.Status(t, g)
		file = status.Store.Backup.File
		s, err := survey(file)
		if err == nil && !s.Changed.Equal(status.Changed) {
			return fmt.Errorf("the newest backup has %v", s)
		}
		return err
	})
	return file
}

func get(t *testing.T, g *lab.Gateway, path string) string {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+rig.Status(t, g).HTTP+path, nil)
	lab.Must(t, err)
	reply, err := http.DefaultClient.Do(request)
	lab.Must(t, err)
	defer reply.Body.Close()
	body, err := io.ReadAll(reply.Body)
	if err != nil || reply.StatusCode != http.StatusOK {
		t.Fatalf("%s: %s, %v", path, reply.Status, err)
	}
	return string(body)
}

// wantTrouble checks status, doctor and the metrics, and returns the remedy, on which they agree.
func wantTrouble(t *testing.T, g *lab.Gateway, problem string) string {
	t.Helper()
	status := g.Run(t, "status")
	lab.WantMatches(t, status, "problem: .*"+problem)
	remedy := found(t, status, "remedy: +(.*)")
	lab.WantText(t, refused(t, g, "doctor", "--json"), `"store"`, problem, remedy)
	lab.WantText(t, get(t, g, "/metrics"), "fedgate_store_ok 0\n")
	get(t, g, "/readyz")
	return remedy
}

func wantNoTrouble(t *testing.T, g *lab.Gateway) {
	t.Helper()
	lab.Eventually(t, func() error {
		if troubles := rig.Status(t, g).Store.Troubles; len(troubles) > 0 {
			return fmt.Errorf("%v", troubles)
		}
		return nil
	})
	lab.WantText(t, get(t, g, "/metrics"), "fedgate_store_ok 1\n", "fedgate_store_troubles 0\n")
}
