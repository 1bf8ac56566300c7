package lab

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"strings"
	"sync"
	"syscall"
	"testing"
)

// BinaryVariable is the environment variable that names a fedgate binary to test
// in place of one built from the source.
const BinaryVariable = "FEDGATE_TEST_BINARY"

var (
	staticBinary = sync.OnceValues(func() (string, error) { return build("fedgate", "0") })
	raceBinary   = sync.OnceValues(func() (string, error) { return build("fedgate-race", "1", "-race") })
)

// Binary returns the path of the fedgate program as it is shipped, which it builds on first use.
func Binary(t testing.TB) string {
	t.Helper()
	return binary(t, staticBinary)
}

// serverBinary has the race detector if the test has. Other commands go without, since it
// costs each start several times as much.
func serverBinary(t testing.TB) string {
	t.Helper()
	if BuildSetting("-race") == "true" {
		return binary(t, raceBinary)
	}
	return Binary(t)
}

func binary(t testing.TB, build func() (string, error)) string {
	t.Helper()
	if path := os.Getenv(BinaryVariable); path != "" {
		return path
	}
	path, err := build()
	if err != nil {
		t.Fatal(err)
	}
	return path
}

// BuildSetting returns how the running test was built, such as its "-tags".
func BuildSetting(key string) string {
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range info.Settings {
			if setting.Key == key {
				return setting.Value
			}
		}
	}
	return ""
}

// startDir is the directory of the package under test, whatever a test does later.
var startDir, _ = os.Getwd()

// Root returns the top directory of the source tree.
func Root() (string, error) {
	for dir := startDir; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir, nil
		}
	}
	return "", fmt.Errorf("no go.mod in or above %s", startDir)
}

// build keeps the program in the source tree's build directory, where the tests of
// all packages share it and go build leaves it alone while it is up to date.
func build(name, cgo string, flags ...string) (string, error) {
	root, err := Root()
	if err != nil {
		return "", err
	}
	if err := visitSource(root); err != nil {
		return "", err
	}
	path := filepath.Join(root, "build", "test", name)
	return path, Locked(path+".lock", func() error {
		cmd := exec.Command("go", "build", "-buildvcs=false", "-o", path)
		cmd.Args = append(append(cmd.Args, flags...), "./cmd/fedgate")
		cmd.Dir = root
		cmd.Env = append(cmd.Environ(), "CGO_ENABLED="+cgo)
		if out, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("%v: %w\n%s", cmd, err, out)
		}
		return nil
	})
}

// visitSource lists every directory of the source. go test reuses a result while
// what the test itself looked at is unchanged, and does not see what go build reads.
func visitSource(root string) error {
	return filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && path != root && (entry.Name() == "build" || strings.HasPrefix(entry.Name(), ".")) {
			return fs.SkipDir
		}
		return err
	})
}

// Locked calls f while it holds a lock file, which it creates with its directory.
// go test runs the tests of several packages at once, as separate processes.
func Locked(path string, f func() error) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_CREATE|os.O_RDWR, 0o644)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := syscall.Flock(int(file.Fd()), syscall.LOCK_EX); err != nil {
		return fmt.Errorf("locking %s: %w", path, err)
	}
	return f()
}
