package lab

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// ReleaseSource returns a directory with the source of a commit or tag. It needs git
// history, so a test that calls it has the build tag compat.
func ReleaseSource(t testing.TB, release string) string {
	t.Helper()
	Need(t, "git", "tar")
	root, err := Root()
	if err != nil {
		t.Fatal(err)
	}
	dir, archive := t.TempDir(), filepath.Join(t.TempDir(), "source.tar")
	Run(t, "git", "-C", root, "archive", "--output", archive, release)
	Run(t, "tar", "-C", dir, "-xf", archive)
	return dir
}

// ReleaseBinary returns the path of a released fedgate program, which it builds from
// ReleaseSource on first use.
func ReleaseBinary(t testing.TB, release string) string {
	t.Helper()
	root, err := Root()
	if err != nil {
		t.Fatal(err)
	}
	path := filepath.Join(root, "build", "release", "fedgate-"+release)
	if err := Locked(path+".lock", func() error {
		if _, err := os.Stat(path); err != nil {
			BuildProgram(t, ReleaseSource(t, release), path)
		}
		return nil
	}); err != nil {
		t.Fatal(err)
	}
	return path
}

// BuildProgram builds the static fedgate program of a source tree, as path.
func BuildProgram(t testing.TB, source, path string, flags ...string) {
	t.Helper()
	cmd := exec.Command("go", "build", "-buildvcs=false", "-o", path)
	cmd.Args = append(append(cmd.Args, flags...), "./cmd/fedgate")
	cmd.Dir = source
	cmd.Env = append(cmd.Environ(), "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil { // a first build may outlast Patience
		t.Fatalf("%v: %v\n%s", cmd, err, out)
	}
}

// StartGatewayOf is StartGateway for another fedgate program, such as a ReleaseBinary.
func StartGatewayOf(t testing.TB, binary string, config GatewayConfig) *Gateway {
	t.Helper()
	config.Program = binary
	return StartGateway(t, config)
}
