//go:build compat

package compat

import (
	"os"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
)

// The release dropped mount options, and took a colon in a path for text.
func TestCompatImportAgainAddsTheOptions(t *testing.T) {
	dir, released := t.TempDir(), lab.ReleaseBinary(t, "8b2995f")
	for name, text := range map[string]string{
		"auto.master": "/home auto.home nosuid\n/- auto.direct\n",
		"auto.home":   "* 127.0.0.2:/home/&\nold -vers=3,port=2050 127.0.0.3:/old\ncolon 127.0.0.2:/home:colon\n",
		"auto.direct": "/tools -ro 127.0.0.2(1),127.0.0.3(1),127.0.0.4(5):/tools\n/plain 127.0.0.2,127.0.0.3:/plain\n",
	} {
		lab.Must(t, os.WriteFile(dir+"/"+name, []byte(text), 0o644))
	}
	g, master := serve(t, released, ""), dir+"/auto.master"
	lab.WantText(t, lab.Run(t, released, "--state", g.State, "import", "autofs", master), "5 added")
	g.Program = today(t)
	g.Restart(t)

	again := g.Try(t, "import", "autofs", master)
	lab.WantText(t, again.Stdout, "3 added, 0 changed, 0 removed, 1 unchanged, 1 left out")
	lab.WantText(t, again.Stderr, "to 127.0.0.2:/home:colon; `fedgate junction rm` makes way for it")
	for path, want := range map[string]string{"/home/*": "nosuid", "/home/old": "nosuid,vers=3", "/tools": "ro"} {
		lab.WantLines(t, g.Run(t, "options", "show", path), want)
	}
	g.Run(t, "junction", "rm", "/home/colon")
	lab.WantText(t, g.Run(t, "import", "autofs", master), "1 added, 0 changed, 0 removed, 4 unchanged")
	lab.WantText(t, g.Run(t, "ls", "/home"), "127.0.0.2:/home/colon  (nosuid)")
}
