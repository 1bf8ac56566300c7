package health

import (
	"strings"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
)

// Ways is a set of the ways in which a server is mounted. Its numbers are in Config.File.
type Ways uint32

// The ways.
const (
	// Negotiated is NFSv4, or NFSv3 if the server says that it lacks that.
	Negotiated Ways = 1 << iota
	V4
	// V3 asks rpcbind for the port, unless the server has one other than 2049. V3AtPort never does.
	V3
	V3AtPort
	// Foreign is UDP, RDMA or NFSv2, which no probe speaks.
	Foreign
	// WithTLS goes with any of those.
	WithTLS
)

// Mounting is what a junction's options say of how its servers are reached. The zero
// value leaves each server as it is.
type Mounting struct {
	Way  Ways
	port uint16
}

// MountingOf reads a junction's options.
func MountingOf(options mountopt.List) Mounting {
	m := Mounting{V4, options.Port()}
	switch version, proto := options.Version(), options.Value("proto"); {
	case version == "2", proto != "" && !strings.HasPrefix(proto, "tcp"):
		m = Mounting{Way: Foreign} // its port is not one of TCP
	case version == "":
		m.Way = Negotiated
	case version == "3" && m.port == 0:
		m.Way = V3
	case version == "3":
		m.Way = V3AtPort
	}
	if options.Transport() != oncrpc.Clear {
		m.Way |= WithTLS
	}
	return m
}

// Server returns where a location's server is reached. A port of its own wins over the option's.
func (m Mounting) Server(s fedfs.Server) fedfs.Server {
	if m.port != 0 && s.Port() == fedfs.NFSPort {
		s, _ = fedfs.NewServer(s.Host(), m.port) // the host is good
	}
	return s
}
