//go:build linux

package importer

import (
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
)

func TestInterruptedImportIsFinishedByTheNext(t *testing.T) {
	t.Parallel()
	const entries = 4000
	source := writeLargeMap(t, entries)
	for name, interrupt := range map[string]func(*lab.Gateway, *lab.Process){
		"a crash": func(g *lab.Gateway, command *lab.Process) {
			g.Crash(t)
			command.Wait(t)
			g.Restart(t)
		},
		"Ctrl-C": func(_ *lab.Gateway, command *lab.Process) {
			_ = syscall.Kill(command.PID(), syscall.SIGINT) // it may have been too quick
			command.Wait(t)
		},
	} {
		g := lab.StartGateway(t, lab.GatewayConfig{})
		first := lab.Start(t, g.Command("import", "autofs", source))
		first.Await(t, `progress: \d+ of 4000`)
		if interrupt(g, first); first.Wait(t) == 1 {
			lab.WantText(t, first.Log(), "run the command again to finish")
		}
		var added, unchanged int
		_, err := fmt.Sscanf(g.Run(t, "import", "autofs", source), "%d added, 0 changed, 0 removed, %d unchanged", &added, &unchanged)
		if listed := len(lab.Lines(g.Run(t, "ls"))); err != nil || unchanged == 0 || added+unchanged != entries || listed != entries {
			t.Errorf("after %s, %d added, %d unchanged, %d listed: %v", name, added, unchanged, listed, err)
		}
	}
}

// interruptHalfway sends Ctrl-C to a command at its first count. It may have been quicker.
func interruptHalfway(t *testing.T, g *lab.Gateway, args ...string) (status int, log string) {
	t.Helper()
	command := lab.Start(t, g.Command(args...))
	command.Await(t, `progress: \d+ of \d+`)
	_ = syscall.Kill(command.PID(), syscall.SIGINT)
	return command.Wait(t), command.Log()
}

func TestInterruptedRemovalAndUndo(t *testing.T) {
	t.Parallel()
	g := lab.StartGateway(t, lab.GatewayConfig{})
	g.Run(t, "import", "autofs", writeLargeMap(t, 2000), "--under", "/home")
	before := g.Run(t, "export")
	if status, log := interruptHalfway(t, g, "rm", "-r", "/home"); status == 1 {
		lab.WantText(t, log, "fedgate: interrupt signal received", "or `fedgate undo 2` to go back")
	}
	g.Run(t, "undo", "2")
	g.Run(t, "rm", "-r", "/home")
	status, log := interruptHalfway(t, g, "undo")
	if lab.WantText(t, log, "progress: taking back change 4", "4001 added"); status == 1 || g.Run(t, "export") != before {
		t.Errorf("the undo did not run to its end:\n%s", log)
	}
}

// A gateway that is held still makes every command a long one.
func TestLongCommandsShowProgressOnATerminal(t *testing.T) {
	t.Parallel()
	lab.Need(t, "script")
	g := lab.StartGateway(t, lab.GatewayConfig{Dir: t.TempDir(), Env: []string{"SHELL=/bin/sh"}})
	g.Run(t, "junction", "add", "/a", "127.0.0.2:/a")
	g.Run(t, "backup", "saved")
	before := g.Run(t, "export")
	lab.Must(t, os.WriteFile(g.Dir+"/file", []byte(before), 0o644))
	g.Signal(t, syscall.SIGSTOP)
	defer g.Signal(t, syscall.SIGCONT)

	quiet := lab.Start(t, g.Command("export"))
	var checks []func()
	for args, doing := range map[string]string{
		"import autofs " + writeLargeMap(t, 1): "working out the changes", "apply file": "working out the changes",
		"rm -r /a": "working out the changes", "export": "exporting",
		"backup other": "saving", "restore --force saved": "restoring", "location replace 127.0.0.2 127.0.0.3": "checking the move",
	} {
		cmd := lab.Command("script", "-qec", "exec "+lab.Binary(t)+" "+args, "/dev/null")
		cmd.Dir, cmd.Env = g.Dir, g.Command().Env
		keyboard, err := cmd.StdinPipe()
		lab.Must(t, err)
		terminal := lab.Start(t, cmd)
		checks = append(checks, func() {
			terminal.Await(t, "progress: "+doing+`, for \d+s so far`)
			_, err := io.WriteString(keyboard, "\x03")
			if lab.Must(t, err); terminal.Wait(t) != 1 || !strings.Contains(terminal.Log(), "fedgate: ") {
				t.Errorf("%s, after Ctrl-C: %s", args, terminal.Log())
			}
		})
	}
	for _, check := range checks {
		check()
	}
	if log := quiet.Log(); log != "" {
		t.Errorf("without a terminal: %s", log)
	}
	if _, err := os.Stat(g.Dir + "/other"); err == nil {
		t.Error("an interrupted backup left its file")
	}
}
