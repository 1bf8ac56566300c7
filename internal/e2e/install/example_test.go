//go:build linux

package install

import (
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
)

// TestMakeRun runs the script behind make run, and the fedgate commands that it suggests.
func TestMakeRun(t *testing.T) {
	t.Parallel()
	lab.Need(t, "bash")
	// The suggestions call the program by its name.
	bin, scratch := t.TempDir()+"/a b", t.TempDir()
	lab.Must(t, os.Mkdir(bin, 0o755))
	lab.Run(t, "cp", lab.Binary(t), bin+"/fedgate")
	cmd := lab.Command("../../../examples/run", bin+"/fedgate")
	cmd.Env = append(cmd.Environ(), "LISTEN=127.0.0.1:0", "TMPDIR="+scratch)
	example := lab.Start(t, cmd)
	example.Await(t, "Ctrl-C")

	suggested := regexp.MustCompile(`(?m)^  (export|fedgate) .*$`).FindAllString(example.Log(), -1)
	output := lab.Run(t, "bash", "-ec", strings.Join(suggested, "\n"))
	for _, want := range []string{"alice", "/mirror/apollo", "/export/gemini"} {
		if !strings.Contains(output, want) {
			t.Errorf("the suggested commands do not show %q:\n%s", want, output)
		}
	}

	example.Signal(t, syscall.SIGINT)
	if status := example.Wait(t); status != 0 {
		t.Errorf("exit status %d after an interrupt", status)
	}
	lab.Must(t, lab.Lists(scratch))
}
