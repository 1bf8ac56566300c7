package nfs4

import (
	"context"
	"net/netip"
	"slices"

	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
)

// Program is another ONC RPC program on the server's connections, under the same
// Allow, Flavors and limits. The server itself answers its procedure 0.
type Program struct {
	Number, Version uint32
	// Procedures holds the others by number.
	Procedures map[uint32]Procedure
	// Prompt lists those that never wait, which spares each of their calls a goroutine.
	Prompt []uint32
}

// Procedure turns a call's arguments into its results, both in XDR. It may wait, and
// counts against MaxCallsInFlight. An error says that the arguments make no sense.
type Procedure func(ctx context.Context, client netip.Addr, args []byte) ([]byte, error)

func (s *Server) accepts(call *oncrpc.Call) bool {
	return slices.Contains(s.flavors, flavor{call.Principal().Flavor, call.Protection()})
}

func (s *Server) beside(p Program) oncrpc.Program {
	return oncrpc.Program{Number: p.Number, Version: p.Version, Handler: oncrpc.HandlerFunc(func(call *oncrpc.Call) error {
		procedure := p.Procedures[call.Proc]
		switch {
		case call.Proc == 0:
			return nil
		case procedure == nil:
			return oncrpc.ErrProcUnavail
		case !s.accepts(call):
			return oncrpc.AuthTooWeak
		}
		ctx, ok := call.Conn().Context(), true
		if !slices.Contains(p.Prompt, call.Proc) {
			ctx, ok = call.Detach()
		}
		if !ok {
			return oncrpc.ErrSystem
		}
		results, err := procedure(ctx, call.Conn().RemoteAddr().Addr(), call.Args.Rest())
		if err != nil {
			return oncrpc.ErrGarbageArgs
		}
		call.Reply.Fixed(results)
		return nil
	})}
}
