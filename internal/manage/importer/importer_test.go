package importer

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/pathname"
)

var root pathname.Path

// inFiles makes files in a new working directory. A name that ends in * is executable.
func inFiles(t *testing.T, files map[string]string) {
	t.Helper()
	t.Chdir(t.TempDir())
	for name, text := range files {
		mode := os.FileMode(0o644)
		if strings.HasSuffix(name, "*") {
			mode = 0o755
		}
		name = strings.TrimSuffix(name, "*")
		must(t, os.MkdirAll(filepath.Dir(name), 0o755))
		must(t, os.WriteFile(name, []byte(text), mode))
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// wantResult compares the junctions exactly, and each finding with its start.
func wantResult(t *testing.T, got *Result, err error, want ...string) {
	t.Helper()
	must(t, err)
	checkResult(t, got)
	var lines []string
	for _, e := range got.Junctions {
		target := e.Describe()
		if fsn, ok := e.FSN(); ok {
			target = fsn.String()
		}
		if !e.Options.IsZero() {
			target += " -" + e.Options.String()
		}
		lines = append(lines, fmt.Sprintf("%s -> %s", e.Path, target))
	}
	slices.SortStableFunc(got.Findings, func(a, b manifest.Finding) int { return a.Compare(b.Source) })
	for _, f := range got.Findings {
		lines = append(lines, fmt.Sprintf("%s %s: %s", map[bool]string{true: "out", false: "warn"}[f.LeftOut], f.Source, f.Reason))
	}
	if !slices.EqualFunc(lines, want, func(line, want string) bool {
		return line == want || !strings.HasPrefix(want, "/") && strings.HasPrefix(line, want)
	}) {
		t.Errorf("got:\n%s\nwant:\n%s", strings.Join(lines, "\n"), strings.Join(want, "\n"))
	}
}

// checkResult holds for every input: the gateway takes the junctions, and every
// finding says where and why.
func checkResult(t *testing.T, r *Result) {
	t.Helper()
	m := manifest.Manifest{Version: manifest.Version, Junctions: r.Junctions}
	must(t, m.Check())
	for _, f := range r.Findings {
		if f.File == "" || f.Reason == "" {
			t.Errorf("incomplete finding %+v", f)
		}
	}
}
