//go:build linux

package manual

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/site"
)

// movingAddress is the one in the page's keepalived.conf.
const movingAddress = "192.0.2.10"

// member is a machine of a group.
type member struct {
	site.Machine
	fedgate, keepalived *lab.Process
}

func (m *member) startKeepalived(t *testing.T) {
	t.Helper()
	m.keepalived = m.Start(t, "keepalived --dont-fork --log-console")
}

// state returns the VRRP state that keepalived last entered.
func (m *member) state() string {
	log := m.keepalived.Log()
	_, state, _ := strings.Cut(log[max(strings.LastIndex(log, "Entering "), 0):], " ")
	state, _, _ = strings.Cut(state, " ")
	return state
}

// settle waits until one member has the address, and the other is ready to take it.
func settle(t *testing.T, a, b *member) (active, standby *member) {
	t.Helper()
	lab.Eventually(t, func() error {
		if a, b = b, a; a.state() != "MASTER" || b.state() != "BACKUP" {
			return fmt.Errorf("the states are %q and %q", a.state(), b.state())
		}
		return nil
	})
	return a, b
}

// startEtcd runs one member under all three of the page's names, and returns a
// certificate and a key that are good for it and for its clients.
func startEtcd(t *testing.T, s *site.Site) (certificate, key string) {
	s.Name(t, site.Address, "etcd1.example.com", "etcd2.example.com", "etcd3.example.com")
	dir := t.TempDir()
	site.Here.Run(t, "cd "+dir+`; openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out cert \
		-subj /CN=test -addext 'subjectAltName=DNS:*.example.com'`)
	site.Here.Start(t, fmt.Sprintf("etcd --data-dir %[1]s/data --cert-file %[1]s/cert --key-file %[1]s/key --trusted-ca-file %[1]s/cert"+
		" --client-cert-auth --listen-client-urls %[2]s --advertise-client-urls %[2]s", dir, "https://"+site.Address+":2379")).
		Await(t, "ready to serve client requests")
	return site.Here.Run(t, "cat "+dir+"/cert"), site.Here.Run(t, "cat "+dir+"/key")
}

func TestKeepalivedMovesTheAddress(t *testing.T) {
	guest.RunFor(t, 10*time.Minute, func(t *testing.T) {
		p, s := readPage(t, "docs/tasks/high-availability.md"), site.New(t)
		s.Name(t, movingAddress, "gw.example.com")
		s.FileServer(t, "fs1.example.com", "rw", "/export")
		certificate, key := startEtcd(t, s)
		join := func(name string) *member {
			m := &member{Machine: s.GatewayMachine(t, name)}
			for path, content := range map[string]string{
				"/etc/fedgate/ca.pem": certificate, "/etc/fedgate/gateway.pem": certificate, "/etc/fedgate/gateway.key": key,
				"/etc/fedgate/fedgate.toml":       p.blocks(t, "toml")[0],
				"/etc/keepalived/keepalived.conf": p.blocks(t, "keepalived")[0],
			} {
				m.Write(t, path, content)
			}
			m.fedgate = m.Serve(t)
			return m
		}
		active, standby := join("gw1.example.com"), join("gw2.example.com")
		active.Run(t, "fedgate junction add '/proj/*' fs1.example.com:/export")
		active.startKeepalived(t)
		standby.startKeepalived(t)
		settle(t, active, standby)

		var mounts []string
		for _, version := range guest.Versions() {
			mnt := guest.Mount(t, "gw.example.com:2049", "/", "vers="+version)
			defer guest.Unmount(t, mnt) // while a gateway answers
			site.Here.WantHello(t, mnt+"/proj/held", "fs1.example.com")
			mounts = append(mounts, mnt)
		}
		wantMove := func(event string, cause func()) {
			active, standby = settle(t, active, standby)
			began := time.Now()
			cause()
			for _, mnt := range mounts {
				// A name that the client has never asked for needs a gateway's answer.
				lab.Must(t, lab.Holds(mnt+"/proj/"+event+"/hello", "Hello from fs1.example.com\n"))
				lab.Must(t, lab.Holds(mnt+"/proj/held/hello", "Hello from fs1.example.com\n"))
			}
			t.Logf("%s: all mounts had answered after %v", event, time.Since(began).Round(time.Second))
			lab.WantText(t, standby.Run(t, "ip address show eth0"), " "+movingAddress+"/")
		}

		wantMove("crash", func() { lab.Must(t, active.fedgate.Kill()) })
		active.fedgate = active.Serve(t)
		wantMove("maintenance", func() {
			active.keepalived.Signal(t, syscall.SIGTERM)
			active.keepalived.Wait(t)
		})
		active.startKeepalived(t)
		wantMove("unplugged", func() { active.Run(t, "ip link set eth0 down") })
	}, "ip", "keepalived", "setpriv", "etcd", "openssl")
}
