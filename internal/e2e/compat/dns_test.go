package compat

import (
	"net"
	"net/netip"
	"testing"

	"golang.org/x/net/dns/dnsmessage"

	"github.com/fedgate/fedgate/internal/lab"
)

// serveDNS returns the address of a DNS server by which gateway has every domain's root.
func serveDNS(t *testing.T, gateway string) string {
	at := netip.MustParseAddrPort(gateway)
	answers := map[dnsmessage.Type]dnsmessage.ResourceBody{
		dnsmessage.TypeSRV: &dnsmessage.SRVResource{Port: at.Port(), Target: dnsmessage.MustNewName("gw.example.test.")},
		dnsmessage.TypeA:   &dnsmessage.AResource{A: at.Addr().As4()},
	}
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	lab.Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	go func() {
		for packet := make([]byte, 1500); ; {
			n, from, err := conn.ReadFrom(packet)
			var m dnsmessage.Message
			if err != nil || m.Unpack(packet[:n]) != nil || len(m.Questions) != 1 {
				return
			}
			m.Response, m.Authoritative, m.Additionals = true, true, nil
			if q := m.Questions[0]; answers[q.Type] != nil {
				m.Answers = []dnsmessage.Resource{{Header: dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class}, Body: answers[q.Type]}}
			}
			reply, _ := m.Pack() // a step that gets no answer fails
			_, _ = conn.WriteTo(reply, from)
		}
	}()
	return conn.LocalAddr().String()
}
