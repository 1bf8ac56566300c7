//go:build linux

package client

import (
	"errors"
	"net"
	"os"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/pathname"
)

// noStatd is for mounts that may fail. mount.nfs then tries NFSv3, and would wait long for
// an rpc.statd, which cannot start without rpcbind.
const noStatd = "nolock"

// fedgate runs a command on the client.
func fedgate(t *testing.T, args ...string) lab.Result {
	t.Helper()
	return lab.Try(t, lab.Command(lab.Binary(t), args...))
}

func add(t *testing.T, args ...string) {
	t.Helper()
	if result := fedgate(t, append([]string{"client", "add"}, args...)...); result.Status != 0 || result.Stderr != "" {
		t.Fatal(result)
	}
}

// startGateway starts one that probes nothing, so that it is the client that meets a dead location.
func startGateway(t *testing.T, args ...string) *lab.Gateway {
	t.Helper()
	return guest.StartGateway(t, lab.GatewayConfig{Args: append(args, "--probe-interval", "0")})
}

func removeJunction(t *testing.T, g *lab.Gateway, path string) {
	t.Helper()
	client := control.NewClient(g.State)
	defer client.Close()
	_, err := control.RemoveJunction.Call(t.Context(), client, manage.PathRequest{Path: pathname.MustParse(path)})
	lab.Must(t, err)
}

// silentServer returns a host that accepts connections, in the kernel, and never answers.
func silentServer(t *testing.T) string {
	t.Helper()
	host := guest.NewAddress(t)
	l, err := net.Listen("tcp", host+":2049")
	lab.Must(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return host
}

// wantMount reads dir's file, and checks the mount. An option after "!" must be absent.
func wantMount(t *testing.T, dir, source string, options ...string) {
	t.Helper()
	_, err := os.ReadFile(dir + "/hello")
	lab.Must(t, err)
	guest.WantSource(t, dir, source)
	have := guest.Mounts(t, dir)[dir].Options
	for _, option := range options {
		option, absent := strings.CutPrefix(option, "!")
		name, want, _ := strings.Cut(option, "=")
		if got, ok := have[name]; (ok && got == want) == absent {
			t.Errorf("%s has %v; is %s absent: want %v", dir, have, option, absent)
		}
	}
}

// wantNoEntry opens dir, since a stat does not mount a name that is listed.
func wantNoEntry(t *testing.T, dir string) {
	t.Helper()
	if _, err := os.ReadDir(dir); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("entering %s: %v, want that it does not exist", dir, err)
	}
}

func nfsMounts(t *testing.T, dir string) (points []string) {
	t.Helper()
	for point, m := range guest.Mounts(t, dir) {
		if _, ok := m.Options["addr"]; ok {
			points = append(points, point)
		}
	}
	return points
}
