//go:build linux

package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
)

// manualBlock returns the first code block of a page that is in a language.
func manualBlock(t *testing.T, page, language string) string {
	t.Helper()
	text, err := os.ReadFile("../../" + page)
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
		"docs/junctions.md":    "/proj/apollo  ->  fs2.example.com:/export/apollo fs3.example.com:/mirror/apollo\n",
		"docs/domain-roots.md": "_nfs-domainroot._tcp.example.com. IN SRV 0 10 2049 gw2.example.com.\n",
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
	pages, err := filepath.Glob("../../docs/*.md")
	must(t, err)
	readme, err := os.ReadFile("../../README.md")
	must(t, err)
	for _, page := range pages {
		wantText(t, string(readme), "(docs/"+filepath.Base(page)+")")
	}
	for _, page := range append(pages, "../../README.md") {
		text, err := os.ReadFile(page)
		must(t, err)
		for _, link := range regexp.MustCompile(`\]\(([^):#]+)[)#]`).FindAllStringSubmatch(string(text), -1) {
			if _, err := os.Stat(filepath.Join(filepath.Dir(page), link[1])); err != nil {
				t.Errorf("%s: %v", page, err)
			}
		}
	}
}
