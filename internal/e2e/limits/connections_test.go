//go:build linux

package limits

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fedgate/fedgate/adminrpc"
	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
)

func TestAbuseLyingLengths(t *testing.T) {
	t.Parallel()
	s := startSiege(t, siegeFiles, 96)
	for _, p := range []siegePort{s.nfs, s.admin} {
		largest := make([]byte, oncrpc.MaxRecord-40)
		if !s.answers(p, s.dial(p, abuser), p.call(0, largest)) {
			t.Errorf("%s refuses a record of 1 MiB", p.name)
		}
		for _, lie := range [][]byte{p.call(0, append(largest, 0)), rig.Words(1<<32 - 1), rig.Words(1<<31 - 1), rig.Words(1<<31|4, 0)} {
			if s.answers(p, s.dial(p, abuser), lie) {
				t.Errorf("%s takes a record that begins with %x", p.name, lie[:4])
			}
		}
	}

	const huge = 1<<31 - 4
	accepted := func(rest ...uint32) []byte { return append(rig.Words(0, 0, 0), rig.Words(rest...)...) }
	compound := func(op []byte) []byte { return s.nfs.call(1, siegeCompound(0, siegeOp(nfsproto.OpPutRootFH), op)) }
	badXDR := accepted(0, uint32(nfsproto.ErrBadXDR))
	for name, tc := range map[string]struct {
		port          siegePort
		request, want []byte
	}{
		"credential": {s.nfs, rig.Words(1<<31|32, 1, 0, 2, nfsproto.Program, 4, 0, 1, huge), rig.Words(1, 1, uint32(oncrpc.AuthBadCred))},
		"tag":        {s.nfs, s.nfs.call(1, rig.Words(huge, 0, 0)), accepted(uint32(oncrpc.ErrGarbageArgs))},
		"operations": {s.nfs, s.nfs.call(1, rig.Words(0, 0, huge)), badXDR},
		"name":       {s.nfs, compound(siegeOp(nfsproto.OpLookup, huge)), badXDR},
		"filehandle": {s.nfs, compound(siegeOp(nfsproto.OpPutFH, huge)), badXDR},
		"bitmap":     {s.nfs, compound(siegeOp(nfsproto.OpGetAttr, huge)), badXDR},
		"components": {s.admin, s.admin.call(3, rig.Words(0, huge)), accepted(0, uint32(adminrpc.ErrBadXDR))},
		"component":  {s.admin, s.admin.call(3, rig.Words(0, 1, huge)), accepted(0, uint32(adminrpc.ErrBadXDR))},
	} {
		conn := s.dial(tc.port, abuser)
		for range 100 {
			if got := s.exchange(tc.port, conn, tc.request); !bytes.HasPrefix(got, tc.want) {
				t.Errorf("a false length of the %s: got %x, want %x", name, got, tc.want)
				break
			}
		}
	}

	// Claims that stay open, of 1,000 MiB, 50 MiB and 50 TiB.
	claim := append(rig.Words(1<<31|oncrpc.MaxRecord), make([]byte, 100)...)
	s.sendOnEach(s.occupy(s.nfs, abuser+1, 1000), claim)
	s.sendOnEach(s.occupy(s.admin, abuser+1, 50), claim)
	s.sendOnEach(s.occupy(s.http, abuser+1, 50), []byte("GET /healthz HTTP/1.1\r\nHost: localhost\r\nContent-Length: 1099511627776\r\n\r\nx"))
	s.wantNewcomersServed()
}

// sendOnEach writes to all connections at once. The gateway may close them, or stop reading.
func (s *siege) sendOnEach(conns []*net.TCPConn, data []byte) {
	s.t.Helper()
	if len(conns) == 0 {
		s.t.Fatal("no connection was served")
	}
	var senders sync.WaitGroup
	for _, conn := range conns {
		senders.Go(func() {
			_ = conn.SetWriteDeadline(time.Now().Add(2 * time.Second))
			_, _ = conn.Write(data)
		})
	}
	senders.Wait()
}

// This one runs alone, since it takes much of the memory that the kernel has for all sockets.
func TestAbuseEndlessFragments(t *testing.T) {
	s := startSiege(t, siegeFiles, 512)
	for _, p := range []siegePort{s.nfs, s.admin} {
		for _, size := range []int{0, 1, 1000, 100_000} {
			fragment := append(rig.Words(uint32(size)), make([]byte, size)...)
			if s.answers(p, s.dial(p, abuser), bytes.Repeat(fragment, 2*oncrpc.MaxRecord/len(fragment))) {
				t.Errorf("%s answers fragments of %d bytes that never end", p.name, size)
			}
		}
	}
	if got := s.exchange(s.http, s.dial(s.http, abuser), []byte("GET / HTTP/1.1\r\n"+strings.Repeat("A: b\r\n", 7000))); got != nil && !bytes.HasPrefix(got, []byte("431")) {
		t.Errorf("HTTP answers headers that never end with %q", got)
	}

	// Records that stop just short of 1 MiB: 800 MiB, from enough addresses to use up the whole budget.
	unfinished := append(rig.Words(oncrpc.MaxRecord-4), make([]byte, oncrpc.MaxRecord-4)...)
	for host := abuser; host < abuser+20; host++ {
		s.sendOnEach(append(s.occupy(s.nfs, host, 30), s.occupy(s.admin, host, 10)...), unfinished)
		if host == abuser && !s.answers(s.nfs, s.dial(s.nfs, 1), s.nfs.call(0, make([]byte, 500_000))) {
			t.Error("one address has left no room for another's large call")
		}
	}
	s.wantNewcomersServed()
}

// The RPC ports wait 30 s for a record, which TestTimeLimits in oncrpc checks in fake time.
func TestAbuseAByteASecond(t *testing.T) {
	t.Parallel()
	const seconds = 3
	s := startSiege(t, siegeFiles, 96)
	held := [][]*net.TCPConn{s.occupy(s.nfs, abuser, 1024), s.occupy(s.admin, abuser, 64), s.occupy(s.http, abuser, 64)}
	for i := range seconds {
		for j, p := range s.ports() {
			s.sendOnEach(held[j], p.ping[i:i+1])
		}
		s.wantNewcomersServed()
		time.Sleep(time.Second)
	}
	for j, p := range []siegePort{s.nfs, s.admin} {
		if !s.answers(p, held[j][0], p.ping[seconds:]) {
			t.Errorf("%s does not answer a slow call that ends in time", p.name)
		}
	}
}

func TestAbuseNeverReading(t *testing.T) {
	t.Parallel()
	s := startSiege(t, siegeFiles, 256)
	large := s.nfs.call(1, siegeCompound(0, longLocations(126)...))
	if got := len(s.exchange(s.nfs, s.dial(s.nfs, abuser), large)); got < 450_000 {
		t.Fatalf("the large reply has only %d bytes", got)
	}
	deaf := func(p siegePort, n int, requests []byte) {
		conns := s.occupy(p, abuser, n)
		for _, conn := range conns {
			lab.Must(t, conn.SetReadBuffer(4096))
		}
		s.sendOnEach(conns, requests)
	}
	deaf(s.nfs, 20, bytes.Repeat(s.nfs.call(1, siegeCompound(0, longLocations(1)...)), 2000))
	deaf(s.nfs, 1000, bytes.Repeat(large, 10))
	deaf(s.admin, 4, bytes.Repeat(s.admin.ping, 200_000))
	deaf(s.http, 4, bytes.Repeat([]byte("GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n"), 500))
	s.wantNewcomersServed()
	for _, p := range s.ports() {
		var queued int
		lab.Eventually(t, func() error {
			if queued = largestSocketQueue(t, p); queued < 32<<10 {
				return fmt.Errorf("no socket of %s has filled up: %d bytes", p.name, queued)
			}
			return nil
		})
		if t.Logf("%s: at most %d KiB in one socket", p.name, queued>>10); queued > 384<<10 {
			t.Errorf("%s lets a peer fill the kernel's memory", p.name)
		}
	}
	s.wantNewcomersServed()
}

// largestSocketQueue returns the most bytes that the kernel holds for one connection to p.
func largestSocketQueue(t *testing.T, p siegePort) (largest int) {
	table, err := os.ReadFile("/proc/net/tcp")
	lab.Must(t, err)
	// With the address, since other tests' peers may have the same port on theirs.
	at := netip.MustParseAddrPort(p.address)
	local := fmt.Sprintf("%08X:%04X", binary.NativeEndian.Uint32(at.Addr().AsSlice()), at.Port())
	for _, line := range lab.Lines(string(table)) {
		if fields := strings.Fields(line); fields[1] == local {
			var unsent, unread int
			_, err := fmt.Sscanf(fields[4], "%x:%x", &unsent, &unread)
			lab.Must(t, err)
			largest = max(largest, unsent+unread)
		}
	}
	return largest
}

func TestAbuseConnectionFloods(t *testing.T) {
	t.Parallel()
	type limit struct{ perAddress, total int }
	for name, tc := range map[string]struct {
		openFiles int
		args      []string
		limits    [3]limit // of NFS, admin and HTTP
	}{
		"4096 files": {siegeFiles, nil, [3]limit{{1024, 2560}, {64, 256}, {64, 256}}},
		"256 files":  {256, nil, [3]limit{{80, 160}, {4, 16}, {4, 16}}},
		"settings that fit": {
			256, []string{"--max-connections=50", "--max-connections-per-address=30"}, [3]limit{{30, 50}, {4, 16}, {4, 16}},
		},
		"settings that do not fit": {
			256, []string{"--max-connections=5000", "--max-connections-per-address=500"}, [3]limit{{80, 160}, {4, 16}, {4, 16}},
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := startSiege(t, tc.openFiles, 128, tc.args...)
			var held [3][]*net.TCPConn
			for i, p := range s.ports() {
				want := tc.limits[i].perAddress
				if held[i] = s.occupy(p, abuser, want+300); len(held[i]) != want {
					t.Fatalf("one address has %d connections to %s, want %d", len(held[i]), p.name, want)
				}
			}
			s.wantNewcomersServed()

			// Many addresses fill every port. The newcomers' places come free in their own time.
			tc.limits[0].total-- // the ordinary client has one
			for i, p := range s.ports() {
				want := tc.limits[i]
				lab.Eventually(t, func() error {
					for host := abuser + 1; host < abuser+6; host++ {
						held[i] = append(held[i], s.occupy(p, host, min(want.perAddress, want.total-len(held[i])))...)
					}
					if len(held[i]) < want.total {
						return fmt.Errorf("%s took %d connections, want %d", p.name, len(held[i]), want.total)
					}
					return nil
				})
				extra := s.occupy(p, abuser+6, 2)
				held[i] = slices.DeleteFunc(append(held[i], extra...), func(c *net.TCPConn) bool { return !s.answers(p, c, p.ping) })
				if len(extra) != 2 || len(held[i]) > want.total {
					t.Fatalf("%s made room for %d of 2 newcomers, and has %d connections", p.name, len(extra), len(held[i]))
				}
			}
			s.wantNewcomersServed()
			s.change()

			// Each admin call makes the gateway ask the kernel who is calling, which takes a descriptor.
			s.sendOnEach(held[1][:min(16, len(held[1]))], bytes.Repeat(s.admin.call(3, rig.Words(0, 0, 0)), 128))
			for range 5 {
				s.change()
			}
			if strings.Contains(s.Log(), "too many open files") {
				t.Error("the gateway ran out of descriptors")
			}

			for _, conn := range slices.Concat(held[:]...) {
				lab.Must(t, conn.Close())
			}
			s.awaitRoom()
			s.wantNewcomersServed()
		})
	}
}

// awaitRoom waits until each port has seen that the abuser's connections are gone.
func (s *siege) awaitRoom() {
	for _, p := range s.ports() {
		lab.Eventually(s.t, func() error {
			if len(s.occupy(p, abuser, 1)) == 0 || len(s.occupy(p, abuser+1, 1)) == 0 {
				return fmt.Errorf("%s is still full", p.name)
			}
			return nil
		})
	}
}

// Peers cannot use up the descriptors, so this test takes them away.
func TestAbuseNoDescriptorsLeft(t *testing.T) {
	t.Parallel()
	s := startSiege(t, 256, 64)
	setLimit := func(n uint64) {
		lab.Must(t, unix.Prlimit(s.PID(), unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: n, Max: 256}, nil))
	}
	var old, waiting []*net.TCPConn
	for _, p := range s.ports() {
		old = append(old, s.occupy(p, abuser, 1)...)
	}
	setLimit(0)
	for _, p := range s.ports() {
		waiting = append(waiting, s.dial(p, abuser))
	}
	for _, service := range []string{"nfs", "admin", "http"} {
		s.Await(t, `\t`+service+`\t.*too many open files`)
	}
	for i, p := range s.ports() {
		if !s.answers(p, old[i], p.ping) {
			t.Errorf("%s dropped a connection that it had", p.name)
		}
	}
	setLimit(256)
	for i, p := range s.ports() {
		if !s.answers(p, waiting[i], p.ping) {
			t.Errorf("%s dropped a connection that had to wait", p.name)
		}
	}
	s.wantNewcomersServed()
}
