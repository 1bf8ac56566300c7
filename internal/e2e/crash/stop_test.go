//go:build linux

package crash

import (
	"errors"
	"strings"
	"syscall"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/lab/slapd"
)

// Each call waits for a paused slapd when the signal comes.
func TestSIGTERMFinishesCalls(t *testing.T) {
	t.Parallel()
	nsdb := slapd.Start(t, slapd.Config{})
	fsn := nsdb.AddFileset(t, 0, "nfs://127.0.0.2//export")
	g := lab.StartGateway(t, lab.GatewayConfig{
		Listen: ownAddress(), Args: []string{"--nsdb-timeout", "1h", "--probe-interval", "0"},
	})
	rig.AddLDAPJunction(t, g, "/ldap", fsn)
	for name, args := range map[string][]string{
		"NFS 4.0": {"resolve", g.Addr() + ":/ldap", "--minor", "0"},
		"NFS 4.1": {"resolve", g.Addr() + ":/ldap", "--minor", "1"},
		"change":  {"junction", "add", "/late", "--fsn", fsn.UUID.String(), "--nsdb", fsn.NSDB.String()},
	} {
		t.Run(name, func(t *testing.T) {
			nsdb.Pause(t)
			call := lab.Start(t, g.Command(args...))
			lab.Eventually(t, func() error {
				if !strings.Contains(gatewayProfile(t, g, "goroutine?debug=1"), "resolver.(*Resolver).") {
					return errors.New("no call waits for the NSDB")
				}
				return nil
			})
			g.Signal(t, syscall.SIGTERM)
			lab.Eventually(t, func() error {
				if result := g.Try(t, "status"); result.Status == 0 {
					return errors.New("the gateway has not begun to stop")
				}
				return nil
			})
			if g.Exited() || call.Exited() {
				t.Errorf("the gateway did not wait: %s", call.Log())
			}
			nsdb.Resume(t)
			if status := call.Wait(t); status != 0 || name != "change" && !strings.Contains(call.Log(), "127.0.0.2:/export") {
				t.Errorf("the call ended with %d: %s", status, call.Log())
			}
			if status := g.Wait(t); status != 0 {
				t.Errorf("the gateway ended with %d: %s", status, g.Log())
			}
			g.Restart(t)
		})
	}
	wantReferralTo(t, g, "/late", "127.0.0.2:/export")
}
