//go:build linux

package manual

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
)

// manualBlock returns the first code block of a page that is in a language.
func manualBlock(t *testing.T, page, language string) string {
	t.Helper()
	text, err := os.ReadFile("../../../" + page)
	must(t, err)
	_, block, found := strings.Cut(string(text), "```"+language+"\n")
	if !found {
		t.Fatalf("%s has no %s block", page, language)
	}
	block, _, _ = strings.Cut(block, "```")
	return block
}

func TestManualExamples(t *testing.T) {
	for page, want := range map[string]string{
		"docs/tasks/junctions.md":    "/proj/apollo  ->  fs2.example.com:/export/apollo fs3.example.com:/mirror/apollo\n",
		"docs/tasks/domain-roots.md": "_nfs-domainroot._tcp.example.com. IN SRV 0 10 2049 gw2.example.com.\n",
	} {
		// The examples' hosts must be neither probed nor looked up.
		g := lab.StartGateway(t, lab.GatewayConfig{Args: []string{"--probe-interval", "0", "--dns-server", "127.0.0.1:1"}})
		block := manualBlock(t, page, "sh")
		var output string
		for _, line := range lines(block) {
			output += g.Run(t, strings.Fields(line)[1:]...)
		}
		wantText(t, output, want)
	}
}

func TestReadmeTranscript(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		guest.FileServer(t).Put(t, "/export/apollo/hello", "Hello from files.test\n")
		hosts, err := os.ReadFile("/etc/hosts")
		must(t, err)
		address := guest.NewAddress(t)
		replaceGuestFile(t, "/etc/hosts", string(hosts)+"\n"+address+" gw.test\n"+guest.FileServerSpare+" mirror.test\n", 0o644)

		block := manualBlock(t, "README.md", "console")
		var g *lab.Gateway
		for _, step := range regexp.MustCompile(`(?m)^\w+# `).Split(block, -1)[1:] {
			line, want, _ := strings.Cut(step, "\n")
			var got string
			switch words := strings.Fields(line); {
			case line == "fedgate serve --listen gw.test:2049 &":
				g = lab.StartGateway(t, lab.GatewayConfig{Listen: words[3:4]})
				defer guest.Unmount(t, "/mnt") // while the gateway runs
			case words[0] == "fedgate":
				got = g.Run(t, words[1:]...)
			default:
				got = lab.Run(t, words[0], words[1:]...)
			}
			if got != want {
				t.Errorf("%s printed\n%s\nwant\n%s", line, got, want)
			}
		}
	})
}

func TestManualLinks(t *testing.T) {
	pages, err := filepath.Glob("../../../docs/*/*.md")
	must(t, err)
	readme, err := os.ReadFile("../../../README.md")
	must(t, err)
	for _, page := range pages {
		wantText(t, string(readme), "("+strings.TrimPrefix(page, "../../../")+")")
	}
	for _, page := range append(pages, "../../../README.md") {
		text, err := os.ReadFile(page)
		must(t, err)
		for _, link := range regexp.MustCompile(`\]\(([^):#]+)[)#]`).FindAllStringSubmatch(string(text), -1) {
			if _, err := os.Stat(filepath.Join(filepath.Dir(page), link[1])); err != nil {
				t.Errorf("%s: %v", page, err)
			}
		}
	}
}
// TestMigrationDocs runs the consoles of the pages, each page against a new gateway.
// A block whose first line is a comment with a file's name is that file.
func TestMigrationDocs(t *testing.T) {
	blocks := regexp.MustCompile("(?s)```(\\w*)\n(.*?)```")
	for _, page := range []string{"tasks/migrating.md", "reference/namespace-file.md"} {
		t.Run(page, func(t *testing.T) {
			text, err := os.ReadFile("../../../docs/" + page)
			must(t, err)
			// The pages name hosts that must not be looked up.
			g, dir := lab.StartGateway(t, lab.GatewayConfig{Args: []string{"--probe-interval", "0"}}), t.TempDir()
			markJunction(t, dir+"/tree/archive", "user.fs_location", "fs3.example.com:/archive")
			ran := 0
			for _, block := range blocks.FindAllStringSubmatch(string(text), -1) {
				if name, ok := strings.CutPrefix(lines(block[2])[0], "# "); ok && block[1] != "sh" {
					must(t, os.WriteFile(dir+"/"+name, []byte(block[2]), 0o644))
				}
				for _, exchange := range strings.Split("\n"+block[2], "\n$ ")[1:] {
					command, want, _ := strings.Cut(exchange, "\n")
					cmd := lab.Command("bash", "-c", `fedgate() { "$0" "$@"; }; exec 2>&1; `+command, lab.Binary(t))
					cmd.Dir, cmd.Env = dir, append(cmd.Environ(), "FEDGATE_STATE="+g.State)
					if got := lab.Try(t, cmd).Stdout; !slices.Equal(lines(got), lines(want)) {
						t.Errorf("$ %s\n%s\nbut the page says:\n%s", command, got, want)
					}
					ran++
				}
			}
			if ran == 0 {
				t.Error("the page has no commands")
			}
		})
	}
}
