//go:build linux

package manual

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
)

// top is the top of the source tree.
const top = "../../../"

var codeBlock = regexp.MustCompile("(?ms)^( *)```(\\w*)\n(.*?)^ *```")

// page is the text of a page, or of one of its sections.
type page struct{ name, text string }

func readPage(t *testing.T, name string) page {
	t.Helper()
	text, err := os.ReadFile(top + name)
	lab.Must(t, err)
	return page{name, string(text)}
}

// allPages returns the README and every page under docs.
func allPages(t *testing.T) []page {
	t.Helper()
	pages := []page{readPage(t, "README.md")}
	lab.Must(t, filepath.WalkDir(top+"docs", func(path string, _ os.DirEntry, err error) error {
		if strings.HasSuffix(path, ".md") {
			pages = append(pages, readPage(t, strings.TrimPrefix(path, top)))
		}
		return err
	}))
	return pages
}

// section returns what stands under a heading, up to the next of the second level.
func (p page) section(t *testing.T, heading string) page {
	t.Helper()
	_, text, found := strings.Cut(p.text, "# "+heading+"\n")
	if !found {
		t.Fatalf("%s has no heading %q", p.name, heading)
	}
	text, _, _ = strings.Cut(text, "\n## ")
	return page{p.name + ": " + heading, text}
}

// blocks returns the code blocks that are in a language, of which there must be one.
func (p page) blocks(t *testing.T, language string) (blocks []string) {
	t.Helper()
	for _, match := range codeBlock.FindAllStringSubmatch(p.text, -1) {
		if match[2] == language {
			blocks = append(blocks, strings.ReplaceAll("\n"+match[3], "\n"+match[1], "\n")[1:])
		}
	}
	if len(blocks) == 0 {
		t.Fatalf("%s has no %s block", p.name, language)
	}
	return blocks
}

// script returns all the commands to type.
func (p page) script(t *testing.T) string {
	t.Helper()
	return strings.Join(p.blocks(t, "sh"), "")
}

// prose returns the text without its code blocks.
func (p page) prose() string { return codeBlock.ReplaceAllString(p.text, "") }

// strictShell runs its next argument, and stops at the first command that fails.
var strictShell = []string{"bash", "-e", "-o", "pipefail", "-c"}

// typeAt runs a script in dir with its fedgate commands aimed at g, and returns the output.
func typeAt(t *testing.T, g *lab.Gateway, dir, script string) string {
	t.Helper()
	cmd := lab.Command(strictShell[0], strictShell[1:]...)
	cmd.Args = append(cmd.Args, `fedgate() { "$0" "$@"; }; `+script, lab.Binary(t))
	cmd.Dir, cmd.Env = dir, append(cmd.Environ(), "FEDGATE_STATE="+g.State)
	return lab.Output(t, cmd)
}
