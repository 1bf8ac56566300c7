// Package lab runs real programs for tests: the fedgate binary, and the servers
// and tools that it is tested against.
//
// It imports nothing else of the project, so that any package's tests can use it.
package lab

import (
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// Need marks a test that takes more than Go. It skips the test under -short, and
// otherwise fails it if one of the programs is missing.
func Need(t testing.TB, programs ...string) {
	t.Helper()
	if testing.Short() {
		t.Skip("runs real programs, which -short leaves out")
	}
	var missing []string
	for _, program := range programs {
		if _, err := exec.LookPath(Program(program)); err != nil {
			missing = append(missing, program)
		}
	}
	if len(missing) > 0 {
		t.Fatalf("not installed: %s; run `make deps`, or test with -short", strings.Join(missing, ", "))
	}
}

// Program returns the path of a program, which may be in a directory that only
// root has on its PATH. It returns name itself if there is no such program.
func Program(name string) string {
	for _, candidate := range []string{name, filepath.Join("/usr/sbin", name), filepath.Join("/sbin", name)} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	return name
}
