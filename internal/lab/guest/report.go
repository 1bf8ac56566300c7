//go:build linux

package guest

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os/exec"
	"regexp"
	"strings"
	"testing"
)

// verdict is how a test ended, in the words of test2json.
type verdict string

const (
	unfinished verdict = ""
	passed     verdict = "pass"
	failed     verdict = "fail"
	skipped    verdict = "skip"
)

// report is what became of one test in the guest.
type report struct {
	name     string // below its parent
	verdict  verdict
	seconds  float64
	output   string
	subtests []*report
}

// framing matches the lines that the host's go test prints again by itself.
var framing = regexp.MustCompile(`^(=== [A-Z]+ |\s*--- (PASS|FAIL|SKIP): |(PASS|FAIL)\n)`)

// parseReport reads the output of a job. A test passes only if the guest said so.
func parseReport(name string, result outcome) (*report, error) {
	cmd := exec.Command("go", "tool", "test2json", "-t")
	cmd.Stdin = bytes.NewReader(result.Output)
	events, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%v: %w", cmd, err)
	}
	root := new(report)
	byName := map[string]*report{name: root}
	for line := range bytes.Lines(events) {
		var event struct {
			Action, Test, Output string
			Elapsed              float64
		}
		if err := json.Unmarshal(line, &event); err != nil {
			return nil, err
		}
		r, rest := closest(byName, event.Test)
		switch ending := verdict(event.Action); {
		case event.Action == "output" && !framing.MatchString(event.Output):
			if r == nil {
				r = root
			}
			r.output += event.Output
		case r == nil:
		case event.Action == "run" && rest != "":
			byName[event.Test] = &report{name: rest}
			r.subtests = append(r.subtests, byName[event.Test])
		case rest == "" && (ending == passed || ending == failed || ending == skipped):
			r.verdict, r.seconds = ending, event.Elapsed
		}
	}
	if result.Status != 0 && root.verdict != unfinished && root.verdict != failed {
		root.verdict = failed
		root.output += fmt.Sprintf("the test binary ended with status %d\n", result.Status)
	}
	return root, nil
}

// closest returns the test of that name or else its nearest ancestor, and the rest
// of the name. A subtest's own name may hold slashes.
func closest(byName map[string]*report, name string) (r *report, rest string) {
	for end := len(name); end > 0; end = strings.LastIndexByte(name[:end], '/') {
		if r := byName[name[:end]]; r != nil {
			return r, strings.TrimPrefix(name[end:], "/")
		}
	}
	return nil, ""
}

// replay makes t end as the test in the guest did.
func (r *report) replay(t *testing.T) {
	t.Helper()
	for _, subtest := range r.subtests {
		t.Run(subtest.name, subtest.replay)
	}
	_, _ = io.WriteString(t.Output(), r.output) // a test's output cannot fail
	switch r.verdict {
	case passed:
		fmt.Fprintf(t.Output(), "%.2fs in the guest\n", r.seconds)
	case failed:
		t.Fail()
	case skipped:
		t.SkipNow()
	case unfinished:
		t.Error("the guest did not run this test to its end")
	}
}
