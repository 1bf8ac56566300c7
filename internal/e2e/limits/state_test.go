//go:build linux

package limits

import (
	"bytes"
	"encoding/binary"
	"net"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/rpc/gss/gsstest"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/rpcsecgss"
)

// floodCompounds sends n COMPOUNDs, and returns the first operation's result of those
// that succeed. All others must fail with refusal.
func (s *siege) floodCompounds(conn net.Conn, n int, refusal nfsproto.Status, args func(i uint32) []byte) (results [][]byte) {
	s.t.Helper()
	const batch = 50
	for first := 0; first < n; first += batch {
		var calls []byte
		size := min(batch, n-first)
		for i := range size {
			calls = append(calls, s.nfs.call(nfsproto.ProcCompound, args(uint32(first+i)))...)
		}
		for range size {
			reply := s.exchange(s.nfs, conn, calls)
			if calls = nil; len(reply) < 36 {
				s.t.Fatalf("the reply is %x", reply)
			}
			switch status := nfsproto.Status(binary.BigEndian.Uint32(reply[16:])); status {
			case nfsproto.OK:
				results = append(results, bytes.Clone(reply[36:min(len(reply), 64)]))
			case refusal:
			default:
				s.t.Fatalf("got %v, want OK or %v", status, refusal)
			}
		}
	}
	return results
}

// siegeOwner is a verifier, and a client's name of the greatest length.
func siegeOwner(i uint32) []byte { return append(rig.Words(0, 0, 1024, i), make([]byte, 1020)...) }

func siegeExchangeID(i uint32) []byte {
	return siegeCompound(1, slices.Concat(siegeOp(nfsproto.OpExchangeID), siegeOwner(i), rig.Words(0, 0, 0)))
}

func TestAbuseClientIDFloods(t *testing.T) {
	t.Parallel()
	s := startSiege(t, siegeFiles, 128)
	if got := len(s.floodCompounds(s.dial(s.nfs, abuser), 30_000, nfsproto.ErrDelay, siegeExchangeID)); got != 25_000 {
		t.Errorf("one address got %d client IDs, want half of 50,000", got)
	}
	got := len(s.floodCompounds(s.dial(s.nfs, abuser+1), 15_000, nfsproto.ErrResource, func(i uint32) []byte {
		return siegeCompound(0, slices.Concat(siegeOp(nfsproto.OpSetClientID), siegeOwner(i), rig.Words(0, 0, 0, 0)))
	}))
	if held := s.status().Clients; got != 12_500 || held != 37_500 {
		t.Errorf("a second address got %d client IDs and the gateway holds %d, want 12,500 and 37,500", got, held)
	}
	s.wantNewcomersServed()
}

func TestAbuseSessionFloods(t *testing.T) {
	t.Parallel()
	s := startSiege(t, siegeFiles, 256)
	conn := s.dial(s.nfs, abuser)
	client := s.floodCompounds(conn, 1, nfsproto.OK, siegeExchangeID)[0]
	greedy := rig.Words(0, 1<<30, 1<<30, 1<<30, 1<<30, 1<<30, 0) // channel_attrs4
	sessions := s.floodCompounds(conn, 30_000, nfsproto.ErrNoSpc, func(i uint32) []byte {
		sequence := rig.Words(binary.BigEndian.Uint32(client[8:])+i, 0)
		return siegeCompound(1, slices.Concat(siegeOp(nfsproto.OpCreateSession), client[:8], sequence, greedy, greedy, rig.Words(0, 1, 0)))
	})
	if len(sessions) != 25_000 {
		t.Fatalf("one address got %d sessions, want half of 50,000", len(sessions))
	}

	// Each session is asked to keep a reply of 15 KiB, in its highest slot.
	cacheOn := func(i uint32) []byte {
		sequence := slices.Concat(siegeOp(nfsproto.OpSequence), sessions[i][:nfsproto.SessionIDSize], rig.Words(1, 63, 63, 1))
		return siegeCompound(1, append([][]byte{sequence}, longLocations(4)...)...)
	}
	cached := len(s.floodCompounds(conn, len(sessions), nfsproto.ErrRepTooBigToCache, cacheOn))
	if cached < 64<<20/(16<<10) || cached > 64<<20/15_000 {
		t.Errorf("%d replies are cached, want 64 MiB of them", cached)
	}
	s.wantNewcomersServed()
}

// writeCounter shows when a client has had to make a new context.
type writeCounter struct {
	net.Conn
	writes atomic.Int32
}

func (c *writeCounter) Write(p []byte) (int, error) {
	c.writes.Add(1)
	return c.Conn.Write(p)
}

func TestAbuseGSSContextFloods(t *testing.T) {
	t.Parallel()
	keys := []gsstest.Key{{Principal: "nfs/localhost"}, {Principal: "fedfs-admin/localhost"}}
	s := startSiege(t, siegeFiles, 64, "--keytab", gsstest.Keytab(t, keys...), "--max-gss-contexts=400")
	for i, p := range []siegePort{s.nfs, s.admin} {
		// login returns a function that makes a context, and in turn one that says whether that still exists.
		login := func(name string, host int) func() (kept func() bool) {
			conn := &writeCounter{Conn: s.dial(p, host)}
			rpc := oncrpc.NewClient(conn, oncrpc.ClientConfig{Program: p.program[0], Version: p.program[1]})
			t.Cleanup(func() { _ = rpc.Close() })
			cfg := rpcsecgss.ClientConfig{
				Credentials: gsstest.Ticket{Client: name, Service: keys[i]}.Credentials(t),
				Service:     keys[i].Principal + "@" + gsstest.Realm, Protection: oncrpc.Integrity,
			}
			return func() func() bool {
				conn.writes.Store(0)
				client, err := rpcsecgss.NewClient(t.Context(), rpc, cfg)
				lab.Must(t, err)
				oneCall := conn.writes.Load()
				return func() bool {
					conn.writes.Store(0)
					_, err := client.Call(t.Context(), 0, nil)
					lab.Must(t, err)
					return conn.writes.Load() == oneCall
				}
			}
		}
		ordinary, flood := login("ordinary", 1)(), login("flood", abuser)
		first := flood()
		for range 99 {
			flood()
		}
		if !first() {
			t.Errorf("%s forgot a context within the principal's quarter", p.name)
		}
		for range 900 {
			flood()
		}
		if first() || !ordinary() || !login("newcomer", 1)()() {
			t.Errorf("%s: a flood must cost the contexts of its own principal, and no others", p.name)
		}

		// A stranger's tokens, of the greatest length. RFC 2203 5.2.2.
		junk := slices.Concat(rig.Words(1, 0, 2, p.program[0], p.program[1], 0, uint32(oncrpc.FlavorGSS), 20, 1, 1, 0, 1, 0, 0, 0, gss.MaxContextToken),
			bytes.Repeat([]byte{0x60}, gss.MaxContextToken))
		junk = append(rig.Words(1<<31|uint32(len(junk))), junk...)
		conn := s.dial(p, abuser)
		for range 500 {
			const defectiveToken = 9 << 16
			if got := s.exchange(p, conn, junk); !bytes.HasPrefix(got, rig.Words(0, 0, 0, 0, 0, defectiveToken)) {
				t.Fatalf("%s answers a false token with %x", p.name, got)
			}
		}
	}
	s.wantNewcomersServed()
}
