package referral

import (
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"go.uber.org/zap"
	"golang.org/x/net/dns/dnsmessage"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage/edit"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/namespacetest"
	"github.com/fedgate/fedgate/internal/nfs/nfsclient"
	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/referral/health"
	"github.com/fedgate/fedgate/internal/referral/wirename"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/nfs4"
)

// rig is an engine behind an NFS server. It has a DNS server of its own, and no probes unless a test asks.
type rig struct {
	*Engine
	t    testing.TB
	cfg  Config
	nfs  string
	stop func()
}

func startRig(t testing.TB, change func(*Config)) *rig {
	r := &rig{t: t, cfg: Config{Namespace: namespacetest.New(t), LookUp: wirename.DNS(startNumberingDNS(t)), Logger: zap.NewNop()}}
	r.cfg.Health = health.Config{File: filepath.Join(t.TempDir(), "health.json"), Logger: zap.NewNop()}
	if change != nil {
		change(&r.cfg)
	}
	r.start()
	t.Cleanup(func() { r.stop() })
	return r
}

func (r *rig) start() {
	r.Engine = Start(r.cfg)
	server, err := nfs4.New(nfs4.Config{Tree: Tree(r.Namespace), Locator: r.Engine})
	r.must(err)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	r.must(err)
	go func() { _ = server.Serve(l) }()
	r.nfs, r.stop = l.Addr().String(), func() {
		r.must(server.Close())
		r.Close()
	}
}

func (r *rig) restart() {
	r.stop()
	r.start()
}

func (r *rig) site(name string, texts ...string) {
	var prefixes []netip.Prefix
	for _, text := range texts {
		prefixes = append(prefixes, netip.MustParsePrefix(text))
	}
	r.change(func(tx *namespace.Tx) error { return edit.Site(tx, name, prefixes) })
}

// drain first waits for the host's addresses, as the operation does.
func (r *rig) drain(host string, drained bool) {
	server, err := edit.ParseDrainHost(host)
	r.must(err)
	r.must(r.Names.Await(r.t.Context(), server).Err)
	r.change(func(tx *namespace.Tx) error { return edit.Drain(tx, host, drained) })
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) change(plan func(*namespace.Tx) error) {
	r.t.Helper()
	r.must(r.Namespace.Update(r.t.Context(), plan))
}

// fsls returns writable locations, best first.
func (r *rig) fsls(texts ...string) []fedfs.FSL {
	var locations []fedfs.Location
	for _, text := range texts {
		location, err := fedfs.ParseLocation(text)
		r.must(err)
		locations = append(locations, location)
	}
	fsls, err := fedfs.AppendWritable(nil, locations, false)
	r.must(err)
	return fsls
}

func (r *rig) junction(path string, fsls []fedfs.FSL) {
	r.t.Helper()
	r.change(func(tx *namespace.Tx) error {
		return edit.BuiltinJunction(tx, pathname.MustParse(path), &fedfs.Fileset{FSLs: fsls})
	})
}

func (r *rig) explained(path, client string) Explanation {
	r.t.Helper()
	e, err := r.Explain(r.t.Context(), ExplainRequest{Path: pathname.MustParse(path), Client: netip.MustParseAddr(client)})
	r.must(err)
	return e
}

// ask returns what a client on 127.0.0.1 is told over NFS.
func (r *rig) ask(path string) *nfsclient.Result {
	r.t.Helper()
	client, err := nfsclient.Dial(r.t.Context(), r.nfs, nfsclient.Options{Minor: 1})
	r.must(err)
	defer func() { r.must(client.Close()) }()
	result, err := client.Resolve(r.t.Context(), pathname.MustParse(path))
	r.must(err)
	return result
}

// sent returns fs_locations as HOST:PATH, and checks that explain says the same.
func (r *rig) sent(path string) []string {
	r.t.Helper()
	var wire, explained []string
	for _, l := range r.ask(path).Locations {
		wire = append(wire, l.Servers[0]+":"+l.Path.String())
	}
	for _, place := range r.explained(path, "127.0.0.1").Places {
		for _, entry := range place.Entries {
			if entry.Cut == "" {
				explained = append(explained, entry.Server+":"+entry.Path.String())
			}
		}
	}
	if !slices.Equal(wire, explained) {
		r.t.Fatalf("%s: the server sent %.60q, but explain says %.60q", path, wire, explained)
	}
	return wire
}

func (r *rig) wantSent(path, want string) {
	r.t.Helper()
	if got := strings.Join(r.sent(path), " "); got != want {
		r.t.Fatalf("%s: got %q, want %q", path, got, want)
	}
}

// startNumberingDNS serves DNS on loopback. A name that starts with "n7." has the address
// 127.0.0.7, one that starts with "silent" gets no answer, and no other exists.
func startNumberingDNS(t testing.TB) string {
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	var serving sync.WaitGroup
	t.Cleanup(func() {
		_ = socket.Close()
		serving.Wait()
	})
	serving.Go(func() {
		for buffer := make([]byte, 1500); ; {
			n, from, err := socket.ReadFrom(buffer)
			if err != nil {
				return
			}
			var m dnsmessage.Message
			if m.Unpack(buffer[:n]) != nil || len(m.Questions) != 1 || strings.HasPrefix(m.Questions[0].Name.String(), "silent") {
				continue
			}
			q := m.Questions[0]
			m.Response, m.Authoritative, m.Additionals = true, true, nil
			label, _, _ := strings.Cut(q.Name.String(), ".")
			if addr, err := netip.ParseAddr("127.0.0." + strings.TrimPrefix(label, "n")); err != nil {
				m.RCode = dnsmessage.RCodeNameError
			} else if q.Type == dnsmessage.TypeA {
				m.Answers = []dnsmessage.Resource{{Header: dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class}, Body: &dnsmessage.AResource{A: addr.As4()}}}
			}
			reply, _ := m.Pack()
			_, _ = socket.WriteTo(reply, from)
		}
	})
	return socket.LocalAddr().String()
}

// probeTarget is a file server that answers NFS4ERR_PERM, or hangs.
type probeTarget struct {
	fedfs.Server
	hangs atomic.Bool
	calls atomic.Int64
}

func startProbeTarget(t testing.TB) *probeTarget { return startTargetOf(t, nfsproto.Version) }

func startTargetOf(t testing.TB, version uint32) *probeTarget {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	p := new(probeTarget)
	p.Server, _ = fedfs.ParseServer(l.Addr().String())
	server := oncrpc.NewServer(oncrpc.ServerConfig{Programs: []oncrpc.Program{{Number: nfsproto.Program, Version: version, Handler: p}}})
	go func() { _ = server.Serve(l) }()
	t.Cleanup(func() { _ = server.Close() })
	return p
}

func (p *probeTarget) ServeRPC(c *oncrpc.Call) error {
	if p.calls.Add(1); p.hangs.Load() {
		return oncrpc.ErrDrop
	}
	c.Reply.Uint32(uint32(nfsproto.ErrPerm))
	c.Reply.Text("")
	c.Reply.Uint32(0)
	return nil
}

func (p *probeTarget) uri(path string) string { return "nfs://" + p.String() + "/" + path }
