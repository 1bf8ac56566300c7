package sockowner

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"encoding/hex"
	"io"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// socket is what the kernel says of one end of a connection.
type socket struct {
	local, remote netip.AddrPort
	uid           uint32
	inode         uint64
}

// Peer returns the uid that made the socket at remote, which is connected to local.
// It reports false unless that socket is on loopback and still open, and its owner
// can be told from other users.
func Peer(local, remote netip.AddrPort) (uid uint32, ok bool) {
	if !remote.Addr().IsLoopback() {
		return 0, false
	}
	s, ok := askNetlink(remote, local)
	if !ok {
		// Not every kernel has tcp_diag, and a sandbox may forbid netlink.
		s, ok = askProc(remote, local)
	}
	if !ok || !s.is(remote, local) || !s.open() {
		return 0, false
	}
	overflow, _ := os.ReadFile("/proc/sys/kernel/overflowuid")
	uidMap, _ := os.ReadFile("/proc/self/uid_map")
	return s.uid, !isStandIn(s.uid, string(overflow), string(uidMap))
}

func (s socket) is(local, remote netip.AddrPort) bool { return s.local == local && s.remote == remote }

// open reports whether a process still holds the socket. One that was closed
// lingers without an inode, and is then said to be root's whoever made it.
func (s socket) open() bool { return s.inode != 0 }

// defaultOverflowUID is the kernel's, unless kernel.overflowuid has been set.
const defaultOverflowUID = "65534"

// isStandIn reports whether uid is the one that the kernel gives for every user whom
// our user namespace does not map (user_namespaces(7)). The other arguments are the
// text of overflowuid and of uid_map, or empty if that cannot be read.
func isStandIn(uid uint32, overflow, uidMap string) bool {
	mapsAll := slices.Equal(strings.Fields(uidMap), []string{"0", "0", "4294967295"})
	return !mapsAll && strconv.FormatUint(uint64(uid), 10) == cmp.Or(strings.TrimSpace(overflow), defaultOverflowUID)
}

// The layout of sock_diag(7): inet_diag_req_v2 and inet_diag_msg.
const (
	requestSize = 56
	requestID   = 8
	replySize   = 72
	replyID     = 4
	replyUID    = 64
	replyInode  = 68
)

// askNetlink looks up one socket. If there is none, the kernel may answer with a listener.
func askNetlink(local, remote netip.AddrPort) (socket, bool) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, unix.NETLINK_SOCK_DIAG)
	if err != nil {
		return socket{}, false
	}
	defer func() { _ = unix.Close(fd) }()
	if unix.Sendto(fd, netlinkRequest(local, remote), 0, &unix.SockaddrNetlink{Family: unix.AF_NETLINK}) != nil {
		return socket{}, false
	}
	// The kernel has answered by the time that sending returns.
	buf := make([]byte, 4096)
	n, from, err := unix.Recvfrom(fd, buf, unix.MSG_DONTWAIT)
	sender, _ := from.(*unix.SockaddrNetlink)
	if err != nil || sender == nil || sender.Pid != 0 ||
		n < unix.NLMSG_HDRLEN+replySize || binary.NativeEndian.Uint16(buf[4:]) != unix.SOCK_DIAG_BY_FAMILY {
		return socket{}, false
	}
	reply := buf[unix.NLMSG_HDRLEN:]
	id, size := reply[replyID:], 16
	if reply[0] == unix.AF_INET {
		size = 4
	}
	return socket{
		local:  addrPort(id[4:4+size], binary.BigEndian.Uint16(id)),
		remote: addrPort(id[20:20+size], binary.BigEndian.Uint16(id[2:])),
		uid:    binary.NativeEndian.Uint32(reply[replyUID:]),
		inode:  uint64(binary.NativeEndian.Uint32(reply[replyInode:])),
	}, true
}

func netlinkRequest(local, remote netip.AddrPort) []byte {
	message := make([]byte, unix.NLMSG_HDRLEN+requestSize)
	binary.NativeEndian.PutUint32(message, uint32(len(message)))
	binary.NativeEndian.PutUint16(message[4:], unix.SOCK_DIAG_BY_FAMILY)
	binary.NativeEndian.PutUint16(message[6:], unix.NLM_F_REQUEST)
	request := message[unix.NLMSG_HDRLEN:]
	request[0], request[1] = unix.AF_INET6, unix.IPPROTO_TCP
	if local.Addr().Is4() {
		request[0] = unix.AF_INET
	}
	id := request[requestID:]
	binary.BigEndian.PutUint16(id, local.Port())
	binary.BigEndian.PutUint16(id[2:], remote.Port())
	copy(id[4:], local.Addr().AsSlice())
	copy(id[20:], remote.Addr().AsSlice())
	binary.NativeEndian.PutUint64(id[40:], ^uint64(0)) // INET_DIAG_NOCOOKIE
	return message
}

func addrPort(ip []byte, port uint16) netip.AddrPort {
	addr, _ := netip.AddrFromSlice(ip)
	return netip.AddrPortFrom(addr.Unmap(), port)
}

// askProc reads both tables, since an IPv6 socket may have IPv4 addresses.
func askProc(local, remote netip.AddrPort) (socket, bool) {
	for _, name := range []string{"/proc/self/net/tcp", "/proc/self/net/tcp6"} {
		table, err := os.Open(name)
		if err != nil {
			continue
		}
		s, ok := searchTable(table, local, remote)
		_ = table.Close()
		if ok {
			return s, true
		}
	}
	return socket{}, false
}

func searchTable(table io.Reader, local, remote netip.AddrPort) (socket, bool) {
	for lines := bufio.NewScanner(table); lines.Scan(); {
		fields := strings.Fields(lines.Text())
		if len(fields) < 10 {
			continue
		}
		uid, err := strconv.ParseUint(fields[7], 10, 32)
		inode, _ := strconv.ParseUint(fields[9], 10, 64)
		s := socket{procAddress(fields[1]), procAddress(fields[2]), uint32(uid), inode}
		if err == nil && s.is(local, remote) {
			return s, true
		}
	}
	return socket{}, false
}

// procAddress reads ADDRESS:PORT in hexadecimal, where the address is printed as
// 32-bit words of this machine.
func procAddress(text string) netip.AddrPort {
	words, digits, _ := strings.Cut(text, ":")
	ip, err := hex.DecodeString(words)
	port, portErr := strconv.ParseUint(digits, 16, 16)
	if err != nil || portErr != nil || len(ip)%4 != 0 {
		return netip.AddrPort{}
	}
	for i := 0; i < len(ip); i += 4 {
		binary.NativeEndian.PutUint32(ip[i:], binary.BigEndian.Uint32(ip[i:]))
	}
	return addrPort(ip, uint16(port))
}
