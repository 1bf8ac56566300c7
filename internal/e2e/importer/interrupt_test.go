//go:build linux

package importer

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/fedgate/fedgate/internal/api/control"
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

// standIn returns a state directory whose control socket is the test's.
func standIn(t *testing.T) (state string, _ net.Listener) {
	state = t.TempDir()
	listener, err := net.Listen("unix", filepath.Join(state, control.SocketName))
	lab.Must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	return state, listener
}

// holdHalfway returns a command that has heard of its first commits. It hears of no more
// before resume is called, and the gateway goes on only until the socket is full.
func holdHalfway(t *testing.T, g *lab.Gateway, args ...string) (command *lab.Process, resume func()) {
	t.Helper()
	state, listener := standIn(t)
	command = lab.Start(t, g.Command(append(args, "--state", state)...))
	caller, err := listener.Accept()
	lab.Must(t, err)
	gateway, err := net.Dial("unix", filepath.Join(g.State, control.SocketName))
	lab.Must(t, err)
	t.Cleanup(func() { _ = errors.Join(caller.Close(), gateway.Close()) })
	go func() {
		_, _ = io.Copy(gateway, caller)
		_ = gateway.Close()
	}()
	answer := bufio.NewReader(gateway)
	for commits := 0; commits < 3; {
		line, err := answer.ReadString('\n')
		lab.Must(t, err)
		commits += strings.Count(line, `"number"`)
		_, err = io.WriteString(caller, line)
		lab.Must(t, err)
	}
	command.Await(t, `progress: \d+ of \d+`)
	return command, func() { go func() { _, _ = io.Copy(caller, answer) }() }
}

// interruptHalfway returns the output of a command that got Ctrl-C, once the gateway has ended it too.
func interruptHalfway(t *testing.T, g *lab.Gateway, args ...string) string {
	t.Helper()
	command, _ := holdHalfway(t, g, args...)
	if command.Signal(t, syscall.SIGINT); command.Wait(t) != 1 {
		t.Errorf("%s did not fail:\n%s", args, command.Log())
	}
	lab.Eventually(t, func() error {
		if log, err := os.ReadFile(g.State + "/audit.log"); bytes.Count(log, []byte(`"event":"end"`)) < bytes.Count(log, []byte(`"event":"begin"`)) || err != nil {
			return errors.Join(errors.New("the change goes on"), err)
		}
		return nil
	})
	return command.Log()
}

func TestInterruptedApplyNamesTheRevisionToGoOnFrom(t *testing.T) {
	t.Parallel()
	g := lab.StartGateway(t, lab.GatewayConfig{Dir: t.TempDir()})
	g.Run(t, "import", "autofs", writeLargeMap(t, 2000))
	want := g.Run(t, "export")
	lab.Must(t, os.WriteFile(g.Dir+"/file", []byte(want), 0o644))
	g.Run(t, "undo")
	lab.WantText(t, interruptHalfway(t, g, "apply", "file", "--if-revision", "2"), "again with --if-revision 3 to finish")
	if g.Run(t, "apply", "file", "--if-revision", "3"); g.Run(t, "export") != want {
		t.Error("the second run did not finish it")
	}
}

func TestSecondAdministratorOverrulesARunningCommand(t *testing.T) {
	t.Parallel()
	g := lab.StartGateway(t, lab.GatewayConfig{Dir: t.TempDir()})
	g.Run(t, "junction", "add", "/a", "127.0.0.2:/a")
	g.Run(t, "backup", "saved")
	before, source := g.Run(t, "export"), writeLargeMap(t, 6000)
	for _, remedy := range [][]string{{"undo", "2"}, {"restore", "--force", "saved"}} {
		mistake, resume := holdHalfway(t, g, "import", "autofs", source)
		lab.Eventually(t, func() error { // an undo is refused while commits still come
			if result := lab.Try(t, g.Command(remedy...)); result.Status != 0 {
				return errors.New(result.Stderr)
			}
			return nil
		})
		resume()
		if status, log := mistake.Wait(t), mistake.Log(); status != 1 || strings.Contains(log, "again") || g.Run(t, "export") != before {
			t.Errorf("after %s, exit status %d:\n%s", remedy, status, log)
		}
		lab.WantText(t, mistake.Log(), "what it had done may be gone")
	}
}

func TestInterruptedRemovalAndUndo(t *testing.T) {
	t.Parallel()
	g := lab.StartGateway(t, lab.GatewayConfig{})
	g.Run(t, "import", "autofs", writeLargeMap(t, 2000), "--under", "/home")
	before := g.Run(t, "export")
	lab.WantText(t, interruptHalfway(t, g, "rm", "-r", "/home"), "fedgate: interrupt signal received", "or `fedgate undo 2` to go back")
	if g.Run(t, "undo", "2"); g.Run(t, "export") != before {
		t.Error("the undo did not bring everything back")
	}

	g.Run(t, "rm", "-r", "/home")
	undo, resume := holdHalfway(t, g, "undo")
	undo.Signal(t, syscall.SIGINT)
	undo.Await(t, "so this waits for its end")
	if resume(); undo.Wait(t) != 0 || g.Run(t, "export") != before {
		t.Errorf("the undo did not run to its end:\n%s", undo.Log())
	}
	lab.WantText(t, undo.Log(), "progress: taking back change 4", "4001 added")
}

// The command is interrupted while the gateway's answer to the restore itself is held back.
func TestInterruptedRestoreSaysWhereToLook(t *testing.T) {
	t.Parallel()
	g := lab.StartGateway(t, lab.GatewayConfig{Dir: t.TempDir()})
	g.Run(t, "junction", "add", "/a", "127.0.0.2:/a")
	g.Run(t, "backup", "saved")
	g.Run(t, "junction", "add", "/b", "127.0.0.2:/b")
	state, listener := standIn(t)
	command := lab.Start(t, g.Command("restore", "--force", "saved", "--state", state))
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: "fedgate"})
	proxy.Transport = &http.Transport{DisableKeepAlives: true, Dial: func(_, _ string) (net.Conn, error) {
		return net.Dial("unix", filepath.Join(g.State, control.SocketName))
	}}
	proxy.ModifyResponse = func(r *http.Response) error {
		if path.Base(r.Request.URL.Path) == control.Restore.Name {
			_ = syscall.Kill(command.PID(), syscall.SIGINT)
			<-r.Request.Context().Done()
		}
		return nil
	}
	go func() { _ = (&http.Server{Handler: proxy, ReadHeaderTimeout: lab.Patience}).Serve(listener) }()
	if command.Wait(t) != 1 {
		t.Errorf("the restore did not fail:\n%s", command.Log())
	}
	lab.WantText(t, command.Log(), "`fedgate log` shows which", "may be in kept/")
	lab.WantText(t, g.Run(t, "log"), "restore")
	kept, _ := filepath.Glob(g.State + "/kept/*")
	if len(kept) != 1 {
		t.Fatalf("kept/ has %q", kept)
	}
	g.Run(t, "restore", "--force", kept[0])
	lab.WantText(t, g.Run(t, "ls"), "127.0.0.2:/b")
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
			if doing == "working out the changes" {
				lab.WantText(t, terminal.Log(), "had reported no change yet", "see in `fedgate log`")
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
