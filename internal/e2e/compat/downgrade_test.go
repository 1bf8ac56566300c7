//go:build compat

package compat

import (
	"path/filepath"
	"regexp"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
)

// The copy that a migration keeps takes a gateway back, by the manual's steps.
func TestCompatGoingBackAfterAMigration(t *testing.T) {
	const r release = "8b2995f"
	g := serve(t, today(t), r.unpack(t, storeFile))
	g.Run(t, "mkdir", "/after-the-upgrade")
	g.Stop(t)

	root, err := lab.Root()
	lab.Must(t, err)
	page := readFile(t, filepath.Join(root, "docs/getting-started/installing.md"))
	steps := regexp.MustCompile("(?s)### Going back\n.*?```sh\n(.*?)```").FindSubmatch(page)
	if steps == nil {
		t.Fatal("the page has no steps for going back")
	}
	cmd := lab.Command("sh", "-ec", string(steps[1]))
	cmd.Dir = g.State
	lab.Output(t, cmd)
	g.Program = lab.ReleaseBinary(t, string(r))
	g.Restart(t)
	mustServe(t, g, r.facts(t, namespaceFile))

	g.Run(t, "mkdir", "/while-back")
	g.Program = today(t)
	g.Restart(t)
	g.Run(t, "rmdir", "/while-back")
	g.Run(t, "undo")
}
