package main

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/lab"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"fedgate": quietMain}) }

func quietMain() {
	os.Args = append(os.Args[:1:1], lab.Quiet(os.Args[1:])...)
	main()
}

// TestScripts runs testdata/*.txtar against the real program.
func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir:                 "testdata",
		RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			env.Setenv(stateVariable, env.WorkDir+"/state")
			env.Setenv("GORACE", "halt_on_error=1 atexit_sleep_ms=0")
			env.Setenv("LONG", strings.Repeat("n", 255))
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"ready": awaitReady, "exits": exits, "json": jsonField, "doc": documented, "alldocs": allDocumented,
		},
	})
}

// awaitReady is "ready": it waits for the gateway, and sets $NFS to its address.
func awaitReady(ts *testscript.TestScript, _ bool, _ []string) {
	client := control.NewClient(ts.Getenv(stateVariable))
	defer client.Close()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(10 * time.Millisecond) {
		status, err := control.GetStatus.Call(context.Background(), client, control.None{})
		if err == nil {
			ts.Setenv("NFS", status.NFS[0])
			return
		}
		if time.Now().After(deadline) {
			ts.Fatalf("the gateway did not start: %v", err)
		}
	}
}

// exits is "exits STATUS ARG...": it runs fedgate, and checks its exit status.
func exits(ts *testscript.TestScript, _ bool, args []string) {
	err := ts.Exec("fedgate", args[1:]...)
	if failure, ok := errors.AsType[*exec.ExitError](err); !ok || strconv.Itoa(failure.ExitCode()) != args[0] {
		ts.Fatalf("got %v, want exit status %s", err, args[0])
	}
}

// jsonField is "json NAME KEY...": it sets a variable to a value in the last output.
func jsonField(ts *testscript.TestScript, _ bool, args []string) {
	value := json.RawMessage(ts.ReadFile("stdout"))
	for _, key := range args[1:] {
		var object map[string]json.RawMessage
		ts.Check(json.Unmarshal(value, &object))
		if value = object[key]; value == nil {
			ts.Fatalf("no key %q", key)
		}
	}
	ts.Setenv(args[0], strings.Trim(string(value), `"`))
}
