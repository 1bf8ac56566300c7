//go:build linux

package guest

import (
	"flag"
	"os"
	"regexp"
	"strings"
	"time"
)

// packageDir is where go test started this process.
var packageDir, _ = os.Getwd()

// layout tells a new guest about the host's directories.
type layout struct {
	Modules string
	Shared  string
}

// job asks the guest to run the test binary once.
type job struct {
	Args  []string
	Env   []string
	Dir   string
	Limit time.Duration
}

// outcome is the guest's answer to a job.
type outcome struct {
	Output []byte
	Status int
	// Left says how the guest now differs from a new one.
	Left []string
}

// newJob selects one top-level test, and of its subtests those that the user asked for.
func newJob(name string, limit time.Duration) (job, error) {
	pattern, err := narrow(flag.Lookup("test.run").Value.String(), name)
	j := job{Dir: packageDir, Limit: limit, Args: []string{
		"-test.v=test2json",
		"-test.paniconexit0",
		"-test.timeout=" + limit.String(),
		"-test.run=" + pattern,
		"-test.skip=" + flag.Lookup("test.skip").Value.String(),
	}}
	for _, variable := range os.Environ() {
		if strings.HasPrefix(variable, "FEDGATE_TEST_") {
			j.Env = append(j.Env, variable)
		}
	}
	return j, err
}

// narrow returns a -run pattern that selects what pattern does, within one test.
func narrow(pattern, name string) (string, error) {
	var kept []string
	for _, alternative := range splitOutsideBrackets(pattern, '|') {
		levels := splitOutsideBrackets(alternative, '/')
		matched, err := regexp.MatchString(levels[0], name)
		if err != nil {
			return "", err
		}
		if matched {
			levels[0] = "^" + regexp.QuoteMeta(name) + "$"
			kept = append(kept, strings.Join(levels, "/"))
		}
	}
	if len(kept) == 0 {
		return "^$", nil // an empty pattern would select every test
	}
	return strings.Join(kept, "|"), nil
}

// splitOutsideBrackets divides a pattern as go test does.
func splitOutsideBrackets(pattern string, separator byte) []string {
	var parts []string
	start, groups, inClass := 0, 0, false
	for i := 0; i < len(pattern); i++ {
		switch c := pattern[i]; {
		case c == '\\':
			i++
		case c == '[' || c == ']':
			inClass = c == '['
		case inClass:
		case c == '(':
			groups++
		case c == ')':
			groups--
		case c == separator && groups == 0:
			parts = append(parts, pattern[start:i])
			start = i + 1
		}
	}
	return append(parts, pattern[start:])
}
