//go:build linux

package referral

import (
	"net"
	"os"
	"sync"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/rig"
)

// capture is a TCP proxy that records what passes as a pcap file, which takes no
// privilege and loses no packet. In the file, the server is 127.0.0.1:2049.
type capture struct {
	listener net.Listener
	relays   sync.WaitGroup
	conns    []net.Conn // belongs to the accepting goroutine until that ends

	mu   sync.Mutex
	pcap []byte
}

// flow is one direction of a recorded connection.
type flow struct {
	port uint16 // of the sender
	sent uint32 // guarded by the capture's mutex
}

func startCapture(t *testing.T, listen, server string) *capture {
	t.Helper()
	listener, err := net.Listen("tcp", listen)
	lab.Must(t, err)
	const linkTypeIPv4 = 228
	c := &capture{listener: listener, pcap: rig.Words(0xa1b2c3d4, 2<<16|4, 0, 0, 1<<16, linkTypeIPv4)}
	accepting := make(chan struct{})
	go func() {
		defer close(accepting)
		for port := uint16(40000); ; port++ {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			upstream, err := net.Dial("tcp", server)
			if err != nil {
				t.Error(err)
				client.Close()
				continue
			}
			c.conns = append(c.conns, client, upstream)
			calls, replies := &flow{port: port}, &flow{port: 2049}
			c.relays.Go(func() { c.relay(client, upstream, calls, replies) })
			c.relays.Go(func() { c.relay(upstream, client, replies, calls) })
		}
	}()
	t.Cleanup(func() {
		listener.Close()
		<-accepting
		for _, conn := range c.conns {
			conn.Close()
		}
		c.relays.Wait()
	})
	return c
}

func (c *capture) addr() string { return c.listener.Addr().String() }

func (c *capture) relay(from, to net.Conn, forth, back *flow) {
	defer to.Close()
	buf := make([]byte, 32<<10)
	for {
		n, err := from.Read(buf)
		if err != nil {
			return
		}
		c.record(buf[:n], forth, back)
		if _, err := to.Write(buf[:n]); err != nil {
			return
		}
	}
}

// record adds a packet with no time and no checksums, which tshark does not need.
func (c *capture) record(data []byte, forth, back *flow) {
	const loopback, pushAndAck = 0x7f000001, 0x18
	size := uint32(40 + len(data))
	c.mu.Lock()
	defer c.mu.Unlock()
	c.pcap = append(c.pcap, rig.Words(
		0, 0, size, size, // pcap
		0x45<<24|size, 0, 64<<24|6<<16, loopback, loopback, // IPv4
		uint32(forth.port)<<16|uint32(back.port), 1+forth.sent, 1+back.sent, 5<<28|pushAndAck<<16|0xffff, 0, // TCP
	)...)
	c.pcap = append(c.pcap, data...)
	forth.sent += uint32(len(data))
}

// save writes what has passed so far.
func (c *capture) save(t *testing.T, path string) {
	t.Helper()
	c.mu.Lock()
	pcap := c.pcap
	c.mu.Unlock()
	lab.Must(t, os.WriteFile(path, pcap, 0o644))
}
