//go:build linux

package admin

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
)

func TestReloadOnHangup(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "fedgate.toml")
	lab.Must(t, os.WriteFile(file, nil, 0o644))
	g := lab.StartGateway(t, lab.GatewayConfig{Args: []string{"--config", file, "--probe-interval", "0"}})
	g.Run(t, "junction", "add", "/j", "127.0.0.2:/writable")
	lookup := []string{"admin", "lookup-junction", "/j", "--host", "127.0.0.1:" + newAdminRig(t, g).port()}
	g.Run(t, lookup...)
	g.Run(t, "location", "add", "/j", "127.0.0.3:/nearer", "--writable=false")
	g.Run(t, "location", "set", "/j", "127.0.0.2:/writable", "--read-rank", "1")
	for _, step := range []struct{ settings, logged, first string }{
		{`prefer = "read"`, `info\treloaded`, "127.0.0.3"},
		{"prefer = \"write\"\ncolour = 1", `not reloaded.*unknown key \\"colour`, "127.0.0.3"},
		{"prefer = \"write\"\nlease = \"1ms\"", `not reloaded.*setting lease`, "127.0.0.3"},
		{"lease = \"10s\"\nadmin-local = \"off\"", `need a restart.*\["lease"\]`, "127.0.0.2"},
	} {
		lab.Must(t, os.WriteFile(file, []byte(step.settings), 0o644))
		g.Signal(t, syscall.SIGHUP)
		g.Await(t, step.logged)
		lab.WantText(t, g.Run(t, "resolve", g.Addr()+":/j"), "1.  "+step.first)
	}
	lab.WantText(t, g.Try(t, lookup...).Stderr, "FEDFS_ERR_ACCESS")
}
