package etcd

import (
	"net"
	"regexp"
	"sync"
	"testing"
)

// What a relay can cut, besides the connections from one member.
const (
	everyone = "everyone"
	answers  = "answers"
)

// peerHeader is how a member names itself to another.
var peerHeader = regexp.MustCompile(`(?i)\r\nX-PeerURLs: (\S+)\r\n`)

// relay passes TCP connections on to one address, or loses what they carry.
type relay struct {
	listener net.Listener
	target   string
	workers  sync.WaitGroup

	mu     sync.Mutex
	cut    map[string]bool
	flows  map[*flow]struct{}
	closed bool
}

type flow struct {
	client, server net.Conn
	// Guarded by relay.mu.
	from  string // the peer URL of the member that called, if one did
	lossy bool   // bytes have been lost
}

func (f *flow) close() {
	_ = f.client.Close()
	_ = f.server.Close()
}

func newRelay(t testing.TB, host, target string) *relay {
	t.Helper()
	r := &relay{listener: listen(t, host), target: target, cut: map[string]bool{}, flows: map[*flow]struct{}{}}
	r.workers.Go(func() {
		for {
			client, err := r.listener.Accept()
			if err != nil {
				return
			}
			r.workers.Go(func() { r.serve(client) })
		}
	})
	t.Cleanup(func() {
		_ = r.listener.Close()
		r.mu.Lock()
		r.closed = true
		for f := range r.flows {
			f.close()
		}
		r.mu.Unlock()
		r.workers.Wait()
	})
	return r
}

func (r *relay) address() string { return r.listener.Addr().String() }

func (r *relay) serve(client net.Conn) {
	server, err := net.Dial("tcp", r.target)
	if err != nil {
		_ = client.Close()
		return
	}
	f := &flow{client: client, server: server}
	r.mu.Lock()
	if r.flows[f] = struct{}{}; r.closed {
		f.close()
	}
	r.mu.Unlock()
	r.workers.Go(func() { r.pass(f, server, client) })
	r.pass(f, client, server)
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.flows, f)
}

func (r *relay) pass(f *flow, from, to net.Conn) {
	defer f.close()
	buf := make([]byte, 32<<10)
	for first := true; ; first = false {
		n, err := from.Read(buf)
		if err != nil {
			return
		}
		r.mu.Lock()
		if first && from == f.client {
			if match := peerHeader.FindSubmatch(buf[:n]); match != nil {
				f.from = string(match[1])
			}
		}
		lose := r.cut[everyone] || r.cut[f.from] || r.cut[answers] && from == f.server
		f.lossy = f.lossy || lose
		r.mu.Unlock()
		if lose {
			continue
		}
		if _, err := to.Write(buf[:n]); err != nil {
			return
		}
	}
}

func (r *relay) set(what string, cut bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.cut[what] = cut
	for f := range r.flows {
		if !cut && f.lossy {
			f.close()
		}
	}
}
