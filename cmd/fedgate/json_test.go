package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"os/exec"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/failure"
)

// outcome reads the one document in text: its failure's code, or else "changed", "same" or "result".
func outcome(text string) (string, error) {
	var (
		items  []json.RawMessage
		object struct {
			Changed  json.RawMessage
			Anything json.RawMessage `json:"changed_anything"`
			Error    json.RawMessage
			Code     string `json:"error_code"`
		}
		failed failure.Error
	)
	if json.Unmarshal([]byte(text), &items) == nil {
		if text = "{}"; len(items) > 0 {
			text = string(items[len(items)-1])
		}
	}
	if err := json.Unmarshal([]byte(text), &object); err != nil {
		return "", err
	}
	_ = json.Unmarshal(object.Error, &failed) // it may be missing, or text
	changed := map[string]string{"true": "changed", "false": "same"}
	return cmp.Or(string(failed.Code), object.Code, changed[string(object.Anything)], changed[string(object.Changed)], "result"), nil
}

// documented is "doc OUTCOME ARG...": it runs fedgate with --json, and checks the document and the exit status.
func documented(ts *testscript.TestScript, _ bool, args []string) {
	status := 0
	if exit, ok := errors.AsType[*exec.ExitError](ts.Exec("fedgate", append(args[1:], "--json")...)); ok {
		status = exit.ExitCode()
	}
	want, fine := map[string]int{"result": 0, "changed": 0, "same": 0, "usage": exitUsage}[args[0]]
	if !fine {
		want = exitFailure
	}
	if got, err := outcome(ts.ReadFile("stdout")); got != args[0] || status != want {
		ts.Fatalf("got %q (%v) and the status %d, want %q and %d", got, err, status, args[0], want)
	}
	cmd, _, _ := (&app{stdout: io.Discard}).rootCommand().Find(args[1:])
	ts.Setenv("DOCUMENTED", ts.Getenv("DOCUMENTED")+cmd.CommandPath()+",")
}

// allDocumented is "alldocs": it fails if the script has left a command out.
func allDocumented(ts *testscript.TestScript, _ bool, _ []string) {
	var (
		missing []string
		walk    func(*cobra.Command)
	)
	walk = func(cmd *cobra.Command) {
		if !cmd.HasSubCommands() && !strings.Contains(ts.Getenv("DOCUMENTED"), cmd.CommandPath()+",") {
			missing = append(missing, cmd.CommandPath())
		}
		for _, sub := range cmd.Commands() {
			walk(sub)
		}
	}
	if walk((&app{}).rootCommand()); len(missing) > 0 {
		ts.Fatalf("add a `doc` line for each of %q", missing)
	}
}

func TestFailureIsPartOfTheDocument(t *testing.T) {
	const problem = `"error":{"code":"unavailable","message":"gone"}`
	lost := failure.Newf(failure.Unavailable, "gone")
	each := func(count int) func(*app) error {
		return func(a *app) error {
			return showEach(a, func(receive func(int) error) error {
				for i := range count {
					_ = receive(i)
				}
				return lost
			}, nil)
		}
	}
	whole := func(result string) func(*app) error {
		return func(a *app) error { return cmp.Or(show(a, json.RawMessage(result), nil), error(lost)) }
	}
	for want, run := range map[string]func(*app) error{
		`{` + problem + `}`:                           each(0),
		`[0,1,{` + problem + `}]`:                     each(2),
		`[{` + problem + `}]`:                         whole(`[]`),
		`{"a":{},` + problem + `}`:                    whole(`{"a":{}}`),
		`{"error":{"code":"own"}}`:                    whole(`{"error":{"code":"own"}}`),
		`{"error":"text","error_code":"unavailable"}`: whole(`{"error":"text"}`),
	} {
		var out strings.Builder
		a := &app{stdout: &out, json: true}
		err := run(a)
		if !errors.Is(err, lost) || a.document.end(&out, lost) != nil || strings.Join(strings.Fields(out.String()), "") != want {
			t.Errorf("got %s and %v, want %s", out.String(), err, want)
		}
	}
}
