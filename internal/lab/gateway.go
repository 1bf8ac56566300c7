package lab

import (
	"encoding/json"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// GuestVariable is set in the environment of the guest, which has no network.
const GuestVariable = "FEDGATE_GUEST"

// GatewayConfig says how to run fedgate serve. The zero value is ready for use.
type GatewayConfig struct {
	// Listen holds the NFS addresses. The default is a free port on 127.0.0.1.
	Listen []string
	// State is the state directory. The default is a new one, removed after the test.
	State string
	// Args holds further arguments of serve.
	Args []string
	// Env holds further environment variables, for serve and every other command.
	Env []string
	// Program is the fedgate to run. The default is Binary, and for serve that with the test's race detector.
	Program string
	// Dir is the working directory of every command. The default is the test's.
	Dir string
}

// Gateway is the real fedgate program, serving. Its configuration may be changed
// before a Restart.
type Gateway struct {
	// Process is the latest run of serve.
	*Process
	GatewayConfig

	// owner is the test whose end stops the gateway, even if a subtest restarted it.
	owner testing.TB
}

// StartGateway starts a gateway and waits until it is ready. When the test ends it
// stops the gateway, and fails the test if that had crashed or does not stop cleanly.
func StartGateway(t testing.TB, config GatewayConfig) *Gateway {
	t.Helper()
	Need(t)
	g := &Gateway{GatewayConfig: config, owner: t}
	if len(g.Listen) == 0 {
		g.Listen = []string{"127.0.0.1:0"}
	}
	if g.State == "" {
		g.State = ShortTempDir(t)
	}
	t.Cleanup(func() {
		if g.Process == nil {
			return
		}
		// Deferred, since Stop may end this function early.
		defer g.retire()
		g.Stop(t)
	})
	g.start(t)
	return g
}

func (g *Gateway) start(t testing.TB) {
	t.Helper()
	// The machine's rpcbind is not ours to change. Args can turn it on again.
	args := []string{"serve", "--rpcbind=false"}
	for _, addr := range g.Listen {
		args = append(args, "--listen", addr)
	}
	var err error
	if g.Process, err = Spawn(g.Command(append(args, g.Args...)...)); err != nil {
		t.Fatal(err)
	}
	g.Await(t, `\bready\b.*nfs`)
	if slices.ContainsFunc(g.Listen, func(addr string) bool { return strings.HasSuffix(addr, ":0") }) {
		var status struct{ NFS []string }
		if err := json.Unmarshal([]byte(g.Run(t, "status", "--json")), &status); err != nil || len(status.NFS) == 0 {
			t.Fatalf("fedgate status names no NFS address: %v", err)
		}
		g.Listen = status.NFS
	}
}

// retire makes sure that the latest run is over, and shows its log if that may help.
func (g *Gateway) retire() {
	if err := g.Kill(); err != nil {
		g.owner.Error(err)
	}
	if g.owner.Failed() {
		g.owner.Logf("log of the gateway on %v:\n%s", g.Listen, Tail(g.Log()))
	}
}

// Addr returns the first NFS address, as HOST:PORT.
func (g *Gateway) Addr() string { return g.Listen[0] }

// Quiet returns the arguments of a fedgate command. On the host, where a junction could name
// a real machine, serve then sends no probe and no DNS query unless its own arguments say so.
func Quiet(args []string) []string {
	if len(args) == 0 || args[0] != "serve" || os.Getenv(GuestVariable) != "" {
		return args
	}
	return slices.Insert(slices.Clone(args), 1, "--probe-interval=0", "--dns-server=127.0.0.1:1")
}

// Command returns a fedgate command that is aimed at this gateway, and Quiet.
func (g *Gateway) Command(args ...string) *exec.Cmd {
	program := g.Program
	if program == "" && slices.Contains(args, "serve") {
		program = serverBinary(g.owner)
	} else if program == "" {
		program = Binary(g.owner)
	}
	cmd := exec.Command(program, Quiet(args)...)
	cmd.Dir = g.Dir
	cmd.Env = append(cmd.Environ(), "FEDGATE_STATE="+g.State, "GORACE=halt_on_error=1 atexit_sleep_ms=0")
	cmd.Env = append(cmd.Env, g.Env...)
	return cmd
}

// Run runs a fedgate command that must succeed, and returns its standard output.
func (g *Gateway) Run(t testing.TB, args ...string) string {
	t.Helper()
	return Output(t, g.Command(args...))
}

// Try runs a fedgate command that may fail.
func (g *Gateway) Try(t testing.TB, args ...string) Result {
	t.Helper()
	return Try(t, g.Command(args...))
}

// Stop asks the gateway to end, unless it was killed, and checks that it does so cleanly.
func (g *Gateway) Stop(t testing.TB) {
	t.Helper()
	if !g.Exited() {
		g.Signal(t, syscall.SIGTERM)
	}
	status := g.Wait(t)
	if wait, _ := g.cmd.ProcessState.Sys().(syscall.WaitStatus); status != 0 && wait.Signal() != syscall.SIGKILL {
		t.Errorf("the gateway ended with %v", g.cmd.ProcessState)
	}
}

// Crash kills the gateway without warning.
func (g *Gateway) Crash(t testing.TB) {
	t.Helper()
	if err := g.Kill(); err != nil {
		t.Fatal(err)
	}
}

// Restart stops the gateway if it is running, and starts it on the same addresses
// and state directory.
func (g *Gateway) Restart(t testing.TB) {
	t.Helper()
	g.Stop(t)
	g.retire()
	g.start(t)
}

// ShortTempDir is t.TempDir with a path that leaves room for a Unix socket's name.
func ShortTempDir(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "fedgate")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := os.RemoveAll(dir); err != nil {
			t.Error(err)
		}
	})
	return dir
}
