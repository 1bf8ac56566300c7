// Package connlimit keeps peers' connections from using up what the process and the
// kernel need for other work: file descriptors, and memory for sockets.
package connlimit

import (
	"math"
	"net/netip"
	"syscall"
)

const (
	maxAdmin = 1024
	maxHTTP  = 256
	// maxReserve covers the default of 4,096 probes, the control socket, NSDBs, etcd and files.
	maxReserve = 5000
)

// Shares says how many connections each port may hold. What is left of OpenFiles is
// for the process's own use.
type Shares struct {
	OpenFiles        int
	NFS, Admin, HTTP int
}

// OfProcess divides this process's limit on open files, which Go has raised to the hard limit.
func OfProcess() Shares {
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) != nil {
		return divide(math.MaxInt32)
	}
	return divide(int(min(limit.Cur, math.MaxInt32)))
}

func divide(openFiles int) Shares {
	small := max(openFiles/16, 2) // two, so that one address cannot have all
	s := Shares{OpenFiles: openFiles, Admin: min(small, maxAdmin), HTTP: min(small, maxHTTP)}
	s.NFS = max(openFiles-s.Admin-s.HTTP-min(openFiles/4, maxReserve), 2)
	return s
}

// PerAddress returns one address's part of the admin RPC's or HTTP's connections.
func PerAddress(connections int) int { return max(connections/4, 1) }

// Network returns the peers that may be one host: an IPv6 /64, since a host can take any
// address of its link (RFC 8981), or else the address alone.
func Network(addr netip.Addr) netip.Prefix {
	addr = addr.Unmap().WithZone("")
	if addr.Is6() && !addr.IsLoopback() {
		return netip.PrefixFrom(addr, 64).Masked()
	}
	return netip.PrefixFrom(addr, addr.BitLen())
}

// PerNetwork returns a /64's part of any limit. It is large, since a /64 may be a whole
// cluster, and never less than what one address may have.
func PerNetwork(limit, perAddress int) int { return max(limit-limit/4, perAddress) }
