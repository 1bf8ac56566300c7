package sockowner

import (
	"net"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"syscall"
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

// In a user namespace that maps nobody, every user of the machine looks like the
// process's own.
func TestUnmappedUserIsNoPeer(t *testing.T) {
	const inside = "SOCKOWNER_TEST_IN_NAMESPACE"
	if os.Getenv(inside) != "" {
		_, local, remote := connect(t, unix.AF_INET, "127.0.0.1")
		if s, ok := askProc(remote, local); !ok || int(s.uid) != os.Geteuid() {
			t.Fatalf("/proc says %+v, and we are %d", s, os.Geteuid())
		}
		if uid, ok := Peer(local, remote); ok {
			t.Errorf("a user without a mapping passes for %d", uid)
		}
		return
	}
	if testing.Short() {
		t.Skip("needs user namespaces")
	}
	child := exec.CommandContext(t.Context(), "/proc/self/exe", "-test.v", "-test.run=^"+t.Name()+"$")
	child.Env = append(os.Environ(), inside+"=1")
	child.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWUSER}
	if out, err := child.CombinedOutput(); err != nil || !strings.Contains(string(out), "--- PASS") {
		t.Errorf("%v\n%s", err, out)
	}
}

func TestStandIn(t *testing.T) {
	const all, some = "         0          0 4294967295\n", "0 1000 1\n1 100000 65536\n"
	for _, tc := range []struct {
		uid              uint32
		overflow, uidMap string
		want             bool
	}{
		{65534, "65534\n", all, false},
		{65534, "65534\n", some, true},
		{0, "65534\n", some, false},
		{99, "99\n", some, true},
		{65534, "99\n", some, false},
		{65534, "", "", true},
		{0, "", "", false},
	} {
		if got := isStandIn(tc.uid, tc.overflow, tc.uidMap); got != tc.want {
			t.Errorf("%+v: got %t", tc, got)
		}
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
