//go:build linux

package manual

import (
	"encoding/json"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/fedgate/fedgate/internal/lab"
)

// anchors returns the fragments that lead to the page's headings.
func (p page) anchors() (anchors []string) {
	punctuation := regexp.MustCompile(`[^\pL\pN _-]`)
	for _, heading := range regexp.MustCompile(`(?m)^#+ (.*)`).FindAllStringSubmatch(p.prose(), -1) {
		text := regexp.MustCompile(`\]\(.*?\)`).ReplaceAllString(heading[1], "")
		anchors = append(anchors, strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(text), ""), " ", "-"))
	}
	return anchors
}

func TestLinks(t *testing.T) {
	const index = "docs/README.md"
	pages, listed := allPages(t), []string{"README.md", index}
	for _, p := range pages {
		for _, link := range regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`).FindAllStringSubmatch(p.prose(), -1) {
			target := p.name
			if link[1] != "" {
				target = path.Join(path.Dir(p.name), link[1])
			}
			if _, err := os.Stat(top + target); err != nil {
				t.Errorf("%s links to %s, which does not exist", p.name, target)
			} else if link[2] != "" && !slices.Contains(readPage(t, target).anchors(), link[2]) {
				t.Errorf("%s links to %s, which has no heading for #%s", p.name, target, link[2])
			}
			if p.name == index {
				listed = append(listed, target)
			}
		}
	}
	for _, p := range pages {
		if !slices.Contains(listed, p.name) {
			t.Errorf("%s does not list %s", index, p.name)
		}
	}
}

// TestPagesNamedInTheSource covers comments, messages and build files.
func TestPagesNamedInTheSource(t *testing.T) {
	name := regexp.MustCompile(`\bdocs/[a-z/-]+\.md`)
	lab.Must(t, fs.WalkDir(os.DirFS(top), ".", func(file string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && slices.Contains([]string{".git", "build", "testdata"}, entry.Name()) {
			return fs.SkipDir
		}
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		for _, named := range name.FindAllString(readPage(t, file).text, -1) {
			if _, err := os.Stat(top + named); err != nil {
				t.Errorf("%s names %s, which does not exist", file, named)
			}
		}
		return nil
	}))
}

// startQuietGateway starts a gateway that neither probes the examples' hosts nor asks DNS for them.
func startQuietGateway(t *testing.T) *lab.Gateway {
	t.Helper()
	return lab.StartGateway(t, lab.GatewayConfig{Args: []string{"--probe-interval", "0", "--dns-server", "127.0.0.1:1"}})
}

// TestCommands types all the commands of a page at a new gateway.
func TestCommands(t *testing.T) {
	for name, patterns := range map[string][]string{
		"docs/tasks/junctions.md": {`/proj/apollo +-> +fs1.example.com:/export/apollo fs3.example.com:/mirror/apollo\n`, `/home/\* +->`},
		"docs/tasks/sites.md":     {`site paris`, `1 +fs2.example.com:/tools .* paris +0 .* site`},
		"docs/tasks/scripting.md": {`(?m)^/proj/a\n/proj/b$`, `"changed":true.*/proj/c`},
	} {
		t.Run(path.Base(name), func(t *testing.T) {
			lab.Need(t, "jq", "curl")
			g := startQuietGateway(t)
			script := strings.ReplaceAll(readPage(t, name).script(t), "/var/lib/fedgate", g.State)
			lab.WantMatches(t, typeAt(t, g, t.TempDir(), script), patterns...)
		})
	}
}

// TestTranscripts runs the consoles of the pages, in turn, against one gateway for each list.
// A block whose first line is a comment with a file's name is that file.
func TestTranscripts(t *testing.T) {
	for _, names := range [][]string{
		{"docs/tasks/migrating.md"},
		{"docs/tasks/namespace-file.md", "docs/reference/namespace-file.md"},
		{"docs/reference/commands.md"},
		{"docs/tasks/undo.md"},
		{"docs/tasks/renaming.md", "docs/tasks/scripting.md"},
		{"docs/tasks/mount-options.md"},
	} {
		t.Run(path.Base(names[0]), func(t *testing.T) {
			g, dir := startQuietGateway(t), t.TempDir()
			archive := dir + "/tree/archive" // a junction as NFS-Ganesha keeps it
			lab.Must(t, os.MkdirAll(archive, 0o755))
			lab.Must(t, unix.Setxattr(archive, "user.fs_location", []byte("fs3.example.com:/archive"), 0))
			lab.Must(t, os.Chmod(archive, fs.ModeSticky|0o600))
			for _, name := range names {
				p := readPage(t, name)
				p.blocks(t, "console") // there must be one
				for _, block := range codeBlock.FindAllStringSubmatch(p.text, -1) {
					if file, ok := strings.CutPrefix(lab.Lines(block[3])[0], "# "); ok && block[2] != "sh" {
						lab.Must(t, os.WriteFile(dir+"/"+file, []byte(block[3]), 0o644))
					}
					for _, exchange := range strings.Split("\n"+block[3], "\n$ ")[1:] {
						command, want, _ := strings.Cut(exchange, "\n")
						if got := typeAt(t, g, dir, "exec 2>&1; "+command+" || true"); !slices.Equal(lab.Lines(got), lab.Lines(want)) {
							t.Errorf("$ %s\n%s\nbut %s says:\n%s", command, got, name, want)
						}
					}
				}
			}
		})
	}
}

func TestCollectingMetrics(t *testing.T) {
	lab.Need(t, "curl")
	p, dir := readPage(t, "docs/tasks/monitoring.md"), t.TempDir()
	// The page's port may be taken on this machine.
	const address = "127.0.0.1:9049"
	lab.Must(t, os.WriteFile(dir+"/fedgate.toml", []byte(strings.Replace(p.blocks(t, "toml")[0], address, "127.0.0.1:0", 1)), 0o644))
	g := lab.StartGateway(t, lab.GatewayConfig{Args: []string{"--config", dir + "/fedgate.toml"}})
	var status struct{ HTTP string }
	lab.Must(t, json.Unmarshal([]byte(g.Run(t, "status", "--json")), &status))
	script := strings.ReplaceAll(p.section(t, "Collect metrics").script(t), address, status.HTTP)
	lab.WantText(t, typeAt(t, g, dir, script), "fedgate_junctions 0", "fedgate_referrals_empty_total 0")
	lab.WantLines(t, typeAt(t, g, dir, p.section(t, "Check from a monitor").script(t)), "ok")
}

func TestBackup(t *testing.T) {
	p, g, dir := readPage(t, "docs/tasks/backup.md"), startQuietGateway(t), t.TempDir()
	follow := func(t *testing.T, heading string) {
		t.Helper()
		typeAt(t, g, dir, strings.ReplaceAll(p.section(t, heading).blocks(t, "sh")[0], "/var/backups", dir))
	}
	content := func() string { return g.Run(t, "ls", "-R", "--json") }
	g.Run(t, "junction", "add", "/a", "127.0.0.2:/a")
	saved := content()
	follow(t, "Take a backup")
	g.Run(t, "junction", "rm", "/a")
	follow(t, "Restore it")
	if got := content(); got != saved {
		t.Errorf("restored %s, want %s", got, saved)
	}

	store := g.State + "/fedgate.db"
	damage := func(t *testing.T) {
		g.Stop(t)
		data, err := os.ReadFile(store)
		lab.Must(t, err)
		clear(data[:64])
		lab.Must(t, os.WriteFile(store, data, 0o600))
		lab.WantText(t, g.Try(t, "serve", "--listen", "127.0.0.1:0", "--rpcbind=false").Stderr, "page 0")
	}
	t.Run("a damaged store", func(t *testing.T) {
		damage(t)
		follow(t, "When the store is damaged")
		g.Restart(t)
		if got := content(); got != saved {
			t.Errorf("restored %s, want %s", got, saved)
		}
	})
	t.Run("while the gateway runs", func(t *testing.T) {
		lab.Must(t, os.Remove(store))
		follow(t, "While the gateway runs")
		g.Restart(t)
		if got := content(); got != saved {
			t.Errorf("restored %s, want %s", got, saved)
		}
	})
	t.Run("a bad meta page", func(t *testing.T) {
		g.Run(t, "mkdir", "/may-be-lost")
		damage(t)
		typeAt(t, g, g.State, p.section(t, "A bad meta page").script(t))
		g.Restart(t)
		lab.WantText(t, content(), "127.0.0.2:/a")
	})
	t.Run("begin anew", func(t *testing.T) {
		g.Stop(t)
		follow(t, "Begin anew")
		g.Restart(t)
		lab.WantLines(t, g.Run(t, "ls", "-R"))
	})
}
