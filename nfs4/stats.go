package nfs4

import (
	"sync/atomic"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/gss"
)

// Stats is a snapshot of a Server's counters.
type Stats struct {
	// Operations has an entry for each pair of operation and status that has occurred.
	Operations []OperationCount

	Connections     int
	Clients         int // confirmed or not
	Sessions        int
	ReplyCacheBytes int

	// TLSHandshakes counts those that succeeded.
	TLSHandshakes, FailedTLSHandshakes uint64

	GSSContexts int
	// GSSRefusals counts Kerberos tickets and calls that were forged, altered, replayed or unusable.
	GSSRefusals uint64
}

// OperationCount is how often an operation has ended with a status.
type OperationCount struct {
	Op     string // as in the RFCs, such as "LOOKUP"
	Status string // such as "NFS4_OK" or "NFS4ERR_MOVED"
	Count  uint64
}

// Statuses come in two runs of numbers, which a row of counters holds end to end.
const (
	lowStatuses  = int(nfsproto.ErrStale) + 1
	highStatuses = int(nfsproto.ErrXattr2Big-nfsproto.ErrBadHandle) + 1
	// illegalRow is a number that no operation has.
	illegalRow = 0
)

// counters counts operations by status. A Server has several, so that processors
// seldom write to the same memory.
type counters [nfsproto.OpRemoveXattr + 1][lowStatuses + highStatuses]atomic.Uint64

func (n *counters) add(op nfsproto.Op, st status) {
	if op == nfsproto.OpIllegal {
		op = illegalRow
	}
	column := int(st)
	if column >= lowStatuses {
		column += lowStatuses - int(nfsproto.ErrBadHandle)
	}
	n[op][column].Add(1)
}

// Stats returns the server's counters as they are now.
func (s *Server) Stats() Stats {
	usage, rpc := s.state.Usage(), s.rpc.Stats()
	stats := Stats{
		Connections: rpc.Conns, TLSHandshakes: rpc.Handshakes, FailedTLSHandshakes: rpc.FailedHandshakes,
		Clients: usage.Clients, Sessions: usage.Sessions, ReplyCacheBytes: usage.ReplyCacheBytes,
	}
	if s.kerberos != nil {
		k := s.kerberos.Stats()
		stats.GSSContexts, stats.GSSRefusals = k.Contexts, k.Refused+k.Replayed
	}
	for row := range operations {
		for column := range lowStatuses + highStatuses {
			var count uint64
			for i := range s.counters {
				count += s.counters[i][row][column].Load()
			}
			if count == 0 {
				continue
			}
			op, st := nfsproto.Op(row), status(column)
			if row == illegalRow {
				op = nfsproto.OpIllegal
			}
			if column >= lowStatuses {
				st += nfsproto.ErrBadHandle - status(lowStatuses)
			}
			stats.Operations = append(stats.Operations, OperationCount{op.String(), st.String(), count})
		}
	}
	return stats
}

// KerberosState has the counters of RPCSEC_GSS, and what is wrong with the keytab.
type KerberosState = gss.State

// Kerberos reads the keytab. It returns nil if the server has none.
func (s *Server) Kerberos() *KerberosState { return s.kerberos.State() }
