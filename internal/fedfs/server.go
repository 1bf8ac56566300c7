package fedfs

import (
	"cmp"
	"hash/fnv"
	"net/netip"
	"unique"
)

// NFSPort is the port of a location that names none (RFC 7532 2.8.1.1).
const NFSPort = 2049

// Server is a file server's host and port. It is one word, and cheap to compare
// and to use as a map key. The zero value is no server.
type Server struct {
	handle unique.Handle[server]
}

// server and derived are of four words each. A handle's value is copied for each use,
// and the compiler leaves out the unused fields of no larger struct.
type server struct {
	endpoint
	derived unique.Handle[derived]
}

type derived struct {
	addr netip.Addr
	hash uint64
}

// NewServer returns the server at a host name or address. Port 0 means NFSPort.
func NewServer(host string, port uint16) (Server, error) {
	host, err := CanonicalHost(host)
	if err != nil {
		return Server{}, err
	}
	e := endpoint{host, cmp.Or(port, NFSPort)}
	addr, _ := netip.ParseAddr(host) // stays invalid for a name
	h := fnv.New64a()
	h.Write([]byte(e.address()))
	return Server{unique.Make(server{e, unique.Make(derived{addr, h.Sum64()})})}, nil
}

// ParseServer reads HOST[:PORT].
func ParseServer(text string) (Server, error) {
	host, port, err := SplitHostPort(text)
	if err != nil {
		return Server{}, err
	}
	return NewServer(host, port)
}

func (s Server) value() server {
	if s.IsZero() {
		return server{}
	}
	return s.handle.Value()
}

func (s Server) derived() derived {
	if s.IsZero() {
		return derived{}
	}
	return s.handle.Value().derived.Value()
}

// IsZero reports whether s is the zero value.
func (s Server) IsZero() bool { return s.handle == unique.Handle[server]{} }

// Host returns the canonical name or address, without brackets.
func (s Server) Host() string { return s.value().host }

// Port returns the TCP port.
func (s Server) Port() uint16 { return s.value().port }

// Addr returns the host if it is an IP address.
func (s Server) Addr() (netip.Addr, bool) {
	addr := s.derived().addr
	return addr, addr.IsValid()
}

// Address returns HOST:PORT, for dialling.
func (s Server) Address() string { return s.value().address() }

// String returns HOST[:PORT], as in a URI.
func (s Server) String() string { return s.value().text(NFSPort) }

// MarshalText implements encoding.TextMarshaler.
func (s Server) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Server) UnmarshalText(text []byte) (err error) {
	*s, err = ParseServer(string(text))
	return err
}

// ServerHash returns a hash of s that is the same in every process.
func ServerHash(s Server) uint64 { return s.derived().hash }
