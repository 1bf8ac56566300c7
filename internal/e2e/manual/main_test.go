//go:build linux

package manual

import (
	"fmt"
	"io/fs"
	"os"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
)

func TestMain(m *testing.M) { guest.Main(m) }

func holds(path, want string) error {
	got, err := os.ReadFile(path)
	if err == nil && string(got) != want {
		return fmt.Errorf("%s holds %q, want %q", path, got, want)
	}
	return err
}

func lines(output string) []string {
	return strings.FieldsFunc(output, func(r rune) bool { return r == '\n' })
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantText(t *testing.T, output string, wanted ...string) {
	t.Helper()
	for _, text := range wanted {
		if !strings.Contains(output, text) {
			t.Errorf("%q is missing from:\n%s", text, lab.Tail(output))
		}
	}
}

func replaceGuestFile(t *testing.T, path, contents string, mode os.FileMode) {
	t.Helper()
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

func markJunction(t *testing.T, path, attribute, value string) {
	t.Helper()
	must(t, os.MkdirAll(path, 0o755))
	if attribute != "" {
		must(t, unix.Setxattr(path, attribute, []byte(value), 0))
	}
	must(t, os.Chmod(path, fs.ModeSticky|0o600))
}

func wantNSDBOutput(t testing.TB, output string, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		if !regexp.MustCompile(pattern).MatchString(output) {
			t.Errorf("no match for %q in:\n%s", pattern, lab.Tail(output))
		}
	}
}
