//go:build linux

package site

import (
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
)

const tlshdVariable = "FEDGATE_TEST_TLSHD"

// NeedTLSHD fetches tlshd, which Debian 12 lacks. Call it before guest.Run.
func NeedTLSHD(t *testing.T) {
	t.Helper()
	if !guest.Inside() {
		t.Setenv(tlshdVariable, lab.UnpackSuite(t, "trixie", "ktls-utils"))
	}
}

// TLSHD does the machine's TLS handshakes until the test ends.
func (m Machine) TLSHD(t *testing.T, configFile string) {
	t.Helper()
	root := os.Getenv(tlshdVariable)
	libraries := root + "/usr/lib/x86_64-linux-gnu"
	m.Run(t, "modprobe tls")
	p := m.Start(t, fmt.Sprintf("%[1]s/ld-linux-x86-64.so.2 --library-path %[1]s %s/usr/sbin/tlshd -s -c %s", libraries, root, configFile))
	lab.Eventually(t, func() error { // it says nothing when it has joined the kernel's group
		if result := m.Try(t, fmt.Sprintf(`awk '$2 == 16 && $3 %% 4194304 == %d && $4 != "00000000" { n++ } END { exit !n }' /proc/net/netlink`, p.PID())); result.Status != 0 {
			return fmt.Errorf("tlshd is not listening: %v\n%s", result, p.Log())
		}
		return nil
	})
}

// Capture records every packet of the guest's own interfaces. What it returns gives those
// since the last call, end to end, and fails the test if any was lost.
func Capture(t *testing.T) func() []byte {
	t.Helper()
	const everyProtocol = unix.ETH_P_ALL << 8 // in network order
	socket, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, everyProtocol)
	lab.Must(t, err)
	t.Cleanup(func() { _ = unix.Close(socket) })
	lab.Must(t, unix.SetsockoptInt(socket, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 64<<20))
	return func() (packets []byte) {
		t.Helper()
		buf := make([]byte, 1<<17)
		for n, err := unix.Read(socket, buf); err == nil; n, err = unix.Read(socket, buf) {
			packets = append(packets, buf[:n]...)
		}
		if stats, err := unix.GetsockoptTpacketStats(socket, unix.SOL_PACKET, unix.PACKET_STATISTICS); err != nil || stats.Drops > 0 {
			t.Fatalf("the capture is not whole: %+v, %v", stats, err)
		}
		return packets
	}
}
