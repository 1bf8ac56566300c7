//go:build linux

package guest

import (
	"os"
	"testing"
)

// OnFiles returns the location of a path on the guest's file server.
func OnFiles(path string) string { return FileServerIPv4 + ":" + path }

// WantSource checks which location the client mounted on a junction.
func WantSource(t testing.TB, junction, want string) {
	t.Helper()
	if got := Mounts(t, junction)[junction].Source; got != want {
		t.Errorf("%s is mounted from %q, want %q", junction, got, want)
	}
}

// ReplaceFile gives a file of the guest other contents until the test ends.
func ReplaceFile(t testing.TB, path, contents string, mode os.FileMode) {
	t.Helper()
	needInside(t)
	old, missing := os.ReadFile(path)
	must(t, os.RemoveAll(path))
	must(t, os.WriteFile(path, []byte(contents), mode))
	t.Cleanup(func() {
		if missing != nil {
			must(t, os.Remove(path))
		} else {
			must(t, os.WriteFile(path, old, mode))
		}
	})
}
