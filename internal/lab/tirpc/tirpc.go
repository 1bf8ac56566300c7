// Package tirpc builds and runs a small RFC 7533 client and server on libtirpc, whose
// RPCSEC_GSS is MIT's GSS-API library. Their service is fedfs-admin/localhost.
package tirpc

import (
	"embed"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
)

// FSN is the one that the client's junctions hold, as both programs print it.
const FSN = "000102030405060708090a0b0c0d0e0f localhost:389"

//go:embed c
var sources embed.FS

// Programs is the compiled pair.
type Programs struct{ dir string }

// Build compiles the programs, which last until the test ends.
func Build(t testing.TB) Programs {
	t.Helper()
	lab.Need(t, "gcc")
	p := Programs{t.TempDir()}
	if err := os.CopyFS(p.dir, sources); err != nil {
		t.Fatal(err)
	}
	for _, name := range []string{"client", "server"} {
		lab.Run(t, "gcc", "-Wall", "-I/usr/include/tirpc", "-o", filepath.Join(p.dir, name), filepath.Join(p.dir, "c", name+".c"), "-ltirpc")
	}
	return p
}

func (p Programs) command(name string, env []string, args ...string) *exec.Cmd {
	cmd := lab.Command(filepath.Join(p.dir, name), args...)
	cmd.Env = append(os.Environ(), env...)
	return cmd
}

// Call has the client "create", "lookup" or "delete" the junction /name, on the port of
// addr at 127.0.0.1. It returns a line "VERB STATUS" for each verb, with the FSN if one came.
func (p Programs) Call(t testing.TB, env []string, addr, flavor, name string, verbs ...string) string {
	t.Helper()
	_, port, err := net.SplitHostPort(addr)
	if err != nil {
		t.Fatal(err)
	}
	return lab.Output(t, p.command("client", env, append([]string{port, flavor, name}, verbs...)...))
}

// Serve starts the server, which holds one junction. It logs each call as
// "PROCEDURE PATH [FSN] FLAVOUR [PRINCIPAL]".
func (p Programs) Serve(t testing.TB, env []string, keytab string) (server *lab.Process, port string) {
	t.Helper()
	server = lab.Start(t, p.command("server", append([]string{"KRB5_KTNAME=" + keytab}, env...)))
	return server, server.Await(t, `port (\d+)\n`)[1]
}
