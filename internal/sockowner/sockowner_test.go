package sockowner

import (
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// connect returns a client socket of the given family, and its two addresses as the
// server sees them.
func connect(t *testing.T, family int, host string) (client *os.File, local, remote netip.AddrPort) {
	t.Helper()
	must := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	l, err := net.Listen("tcp", net.JoinHostPort(host, "0"))
	must(err)
	defer l.Close()
	local = l.Addr().(*net.TCPAddr).AddrPort()
	var to unix.Sockaddr = &unix.SockaddrInet6{Port: int(local.Port()), Addr: local.Addr().As16()}
	if family == unix.AF_INET {
		to = &unix.SockaddrInet4{Port: int(local.Port()), Addr: local.Addr().As4()}
	}
	fd, err := unix.Socket(family, unix.SOCK_STREAM, 0)
	must(err)
	client = os.NewFile(uintptr(fd), "client")
	t.Cleanup(func() { _ = client.Close() })
	must(unix.Connect(fd, to))
	server, err := l.Accept()
	must(err)
	t.Cleanup(func() { _ = server.Close() })
	return client, local, server.RemoteAddr().(*net.TCPAddr).AddrPort()
}

func TestPeer(t *testing.T) {
	for name, tc := range map[string]struct {
		family int
		host   string
	}{"IPv4": {unix.AF_INET, "127.0.0.2"}, "IPv6": {unix.AF_INET6, "::1"}, "IPv4 on an IPv6 socket": {unix.AF_INET6, "127.0.0.1"}} {
		t.Run(name, func(t *testing.T) {
			client, local, remote := connect(t, tc.family, tc.host)
			var stat unix.Stat_t
			if err := unix.Fstat(int(client.Fd()), &stat); err != nil {
				t.Fatal(err)
			}
			want := socket{remote, local, uint32(os.Geteuid()), stat.Ino}
			if got, ok := askProc(remote, local); !ok || got != want {
				t.Errorf("/proc says %+v, want %+v", got, want)
			}
			if got, ok := askNetlink(remote, local); !ok {
				t.Log("this kernel does not answer over netlink")
			} else if got != want {
				t.Errorf("netlink says %+v, want %+v", got, want)
			}
			if uid, ok := Peer(local, remote); !ok || uid != want.uid {
				t.Errorf("got %d, %t", uid, ok)
			}
			_ = client.Close()
			if uid, ok := Peer(local, remote); ok {
				t.Errorf("a closed socket belongs to %d", uid)
			}
		})
	}
}

// The kernel answers with a listener when the connection that was asked for is gone.
func TestListenerIsNoPeer(t *testing.T) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	if uid, ok := Peer(netip.MustParseAddrPort("127.0.0.1:9"), l.Addr().(*net.TCPAddr).AddrPort()); ok {
		t.Errorf("got %d", uid)
	}
}

func FuzzTable(f *testing.F) {
	f.Add("1: 7F00007F:0001 7F00007F:0002 01 00000000:00000000 00:00000000 00000000  1000 0 203 1\n")
	local, remote := netip.MustParseAddrPort("127.0.0.127:1"), netip.MustParseAddrPort("127.0.0.127:2")
	f.Fuzz(func(t *testing.T, table string) {
		if s, ok := searchTable(strings.NewReader(table), local, remote); ok && !strings.Contains(strings.ToUpper(table), "7F00007F:") {
			t.Errorf("found %+v", s)
		}
	})
}
