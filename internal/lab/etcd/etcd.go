// Package etcd runs a throw-away cluster of real etcd servers on loopback, with their
// default limits, and does to it what happens to clusters.
package etcd

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/pki"
)

// Config says what cluster to start. The zero value is one member without TLS.
type Config struct {
	Members int
	// Version is Debian if empty, unless the variable FEDGATE_TEST_ETCD names another.
	Version Version
	// TLS makes the members ask for TLS and for a client certificate.
	TLS bool
	// Args holds further arguments of etcd.
	Args []string
}

// Cluster is a running cluster. It ends with its test.
type Cluster struct {
	Members []*Member
	// The PEM files of a client, with Config.TLS.
	CAFile, CertFile, KeyFile string

	config Config
	server string // the program
	host   string
	dir    string
	secure *tls.Config
}

// Member is one etcd server.
type Member struct {
	// Address is where clients connect, as HOST:PORT.
	Address string

	cluster *Cluster
	name    string
	listen  string // for peers, which come through relay
	relay   *relay
	process *lab.Process
}

// Start starts a cluster, and waits until all its members answer.
func Start(t testing.TB, config Config) *Cluster {
	t.Helper()
	lab.Need(t, "etcd")
	// Outgoing connections take their ports on 127.0.0.1, so ours stay free across a restart.
	c := &Cluster{config: config, host: fmt.Sprintf("127.0.0.%d", 100+rand.N(150)), dir: t.TempDir()}
	if c.server = "etcd"; cmp.Or(config.Version, Version(os.Getenv("FEDGATE_TEST_ETCD"))) == Built {
		c.server = filepath.Join(Programs(t), "server")
	}
	if config.TLS {
		ca := pki.NewAuthority(t)
		own := ca.Issue(t, c.host) // for members and clients alike
		c.CAFile, c.CertFile, c.KeyFile, c.secure = ca.File, own.File, own.KeyFile, ca.Config(own)
	}
	var reserved []net.Listener
	for i := range max(config.Members, 1) {
		client, peer := listen(t, c.host), listen(t, c.host)
		reserved = append(reserved, client, peer)
		m := &Member{cluster: c, name: fmt.Sprint("m", i), Address: client.Addr().String(), listen: peer.Addr().String()}
		m.relay = newRelay(t, c.host, m.listen)
		c.Members = append(c.Members, m)
		t.Cleanup(func() {
			if m.Kill(t); t.Failed() && m.process != nil {
				t.Logf("log of etcd member %s:\n%s", m.name, lab.Tail(m.process.Log()))
			}
		})
	}
	for _, l := range reserved {
		check(t, l.Close())
	}
	c.Restart(t)
	return c
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func listen(t testing.TB, host string) net.Listener {
	t.Helper()
	l, err := net.Listen("tcp", net.JoinHostPort(host, "0"))
	check(t, err)
	return l
}

// Addresses returns each member's HOST:PORT.
func (c *Cluster) Addresses() (addresses []string) {
	for _, m := range c.Members {
		addresses = append(addresses, m.Address)
	}
	return addresses
}

// URLs returns the value for fedgate's --etcd.
func (c *Cluster) URLs() string { return c.urls(c.Addresses()...) }

func (c *Cluster) urls(addresses ...string) string {
	scheme := "http://"
	if c.config.TLS {
		scheme = "https://"
	}
	return scheme + strings.Join(addresses, ","+scheme)
}

// Kill ends all members without warning.
func (c *Cluster) Kill(t testing.TB) {
	t.Helper()
	for _, m := range c.Members {
		m.Kill(t)
	}
}

// Restart starts the members that are not running, and waits until all answer.
func (c *Cluster) Restart(t testing.TB) {
	t.Helper()
	for _, m := range c.Members {
		m.Restart(t)
	}
	for _, m := range c.Members {
		m.call(t, func(ctx context.Context, conn *grpc.ClientConn) error {
			_, err := pb.NewKVClient(conn).Range(ctx, &pb.RangeRequest{Key: []byte("ready")})
			if errors.Is(rpctypes.Error(err), rpctypes.ErrUserEmpty) {
				return nil
			}
			return err
		})
	}
}

// Save stops the cluster to copy its data, and returns the copy for Revert.
func (c *Cluster) Save(t testing.TB) string {
	t.Helper()
	c.Kill(t)
	saved := filepath.Join(t.TempDir(), "data")
	lab.Run(t, "cp", "-a", "--sparse=always", filepath.Join(c.dir, "data"), saved)
	c.Restart(t)
	return saved
}

// Revert starts the cluster anew from what Save returned, or with "", from nothing.
func (c *Cluster) Revert(t testing.TB, saved string) {
	t.Helper()
	c.Kill(t)
	data := filepath.Join(c.dir, "data")
	check(t, os.RemoveAll(data))
	if saved != "" {
		lab.Run(t, "cp", "-a", "--sparse=always", saved, data)
	}
	c.Restart(t)
}

// KV calls f with a client of a running member, until it succeeds.
func (c *Cluster) KV(t testing.TB, f func(context.Context, pb.KVClient) error) {
	t.Helper()
	for _, m := range c.Members {
		if !m.process.Exited() {
			m.call(t, func(ctx context.Context, conn *grpc.ClientConn) error { return f(ctx, pb.NewKVClient(conn)) })
			return
		}
	}
	t.Fatal("no etcd member is running")
}

// Compact makes the cluster forget its history.
func (c *Cluster) Compact(t testing.TB) {
	t.Helper()
	c.KV(t, func(ctx context.Context, kv pb.KVClient) error {
		reply, err := kv.Put(ctx, &pb.PutRequest{Key: []byte("compacted")})
		if err == nil {
			_, err = kv.Compact(ctx, &pb.CompactionRequest{Revision: reply.Header.Revision, Physical: true})
		}
		return err
	})
}

func (m *Member) call(t testing.TB, f func(context.Context, *grpc.ClientConn) error) {
	t.Helper()
	creds := insecure.NewCredentials()
	if m.cluster.secure != nil {
		creds = credentials.NewTLS(m.cluster.secure)
	}
	lab.Eventually(t, func() error {
		if m.process.Exited() {
			t.Fatalf("etcd member %s has ended", m.name)
		}
		conn, err := grpc.NewClient("passthrough:///"+m.Address, grpc.WithTransportCredentials(creds), grpc.WithNoProxy())
		check(t, err)
		defer func() { _ = conn.Close() }()
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
		defer cancel()
		return f(ctx, conn)
	})
}

// Kill ends the member without warning.
func (m *Member) Kill(t testing.TB) {
	t.Helper()
	if m.process != nil {
		check(t, m.process.Kill())
	}
}

// Restart starts the member if it is not running. It does not wait.
func (m *Member) Restart(t testing.TB) {
	t.Helper()
	if m.process != nil && !m.process.Exited() {
		return
	}
	c := m.cluster
	args := append(m.identity(),
		"--listen-client-urls", c.urls(m.Address), "--advertise-client-urls", c.urls(m.Address),
		"--listen-peer-urls", "http://"+m.listen, "--logger", "zap", "--log-level", "error")
	if len(c.Members) == 1 { // it elects itself, and has nobody to lose touch with
		args = append(args, "--heartbeat-interval=40", "--election-timeout=200")
	}
	if c.config.TLS {
		args = append(args, "--client-cert-auth", "--trusted-ca-file", c.CAFile, "--cert-file", c.CertFile, "--key-file", c.KeyFile)
	}
	var err error
	m.process, err = lab.Spawn(lab.Command(c.server, append(args, c.config.Args...)...))
	check(t, err)
}

// identity returns the arguments that etcd and etcdutl have in common.
func (m *Member) identity() []string {
	var peers []string
	for _, peer := range m.cluster.Members {
		peers = append(peers, peer.name+"="+peer.peerURL())
	}
	return []string{
		"--name", m.name, "--data-dir", filepath.Join(m.cluster.dir, "data", m.name),
		"--initial-advertise-peer-urls", m.peerURL(), "--initial-cluster", strings.Join(peers, ","),
	}
}

func (m *Member) peerURL() string { return "http://" + m.relay.address() }

// CutOff silences the member's links to the other members. Clients still reach it.
func (m *Member) CutOff() { m.setCut(true) }

// Heal ends CutOff.
func (m *Member) Heal() { m.setCut(false) }

func (m *Member) setCut(cut bool) {
	for _, peer := range m.cluster.Members {
		if peer == m {
			peer.relay.set(everyone, cut)
		} else {
			peer.relay.set(m.peerURL(), cut)
		}
	}
}

// Route is one client's own way to the cluster.
type Route struct {
	cluster *Cluster
	relays  []*relay
}

// NewRoute returns a route that can be cut without touching other clients.
func (c *Cluster) NewRoute(t testing.TB) *Route {
	t.Helper()
	r := &Route{cluster: c}
	for _, m := range c.Members {
		r.relays = append(r.relays, newRelay(t, c.host, m.Address))
	}
	return r
}

// Addresses is Cluster.Addresses by way of the route.
func (r *Route) Addresses() (addresses []string) {
	for _, relay := range r.relays {
		addresses = append(addresses, relay.address())
	}
	return addresses
}

// URLs is Cluster.URLs by way of the route.
func (r *Route) URLs() string { return r.cluster.urls(r.Addresses()...) }

// CutOff silences the route: connections stay open, and nothing arrives.
func (r *Route) CutOff() { r.set(everyone, true) }

// DropAnswers lets requests through, and loses what comes back.
func (r *Route) DropAnswers() { r.set(answers, true) }

// Heal ends CutOff and DropAnswers, and resets the connections that lost something.
func (r *Route) Heal() {
	r.set(everyone, false)
	r.set(answers, false)
}

func (r *Route) set(what string, cut bool) {
	for _, relay := range r.relays {
		relay.set(what, cut)
	}
}
