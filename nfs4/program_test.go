package nfs4_test

import (
	"context"
	"errors"
	"net/netip"
	"testing"

	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/nfs4"
)

func TestProgramBesideNFS(t *testing.T) {
	program := nfs4.Program{Number: 7, Version: 1, Procedures: map[uint32]nfs4.Procedure{
		1: func(_ context.Context, client netip.Addr, args []byte) ([]byte, error) {
			return append(client.AsSlice(), args...), nil
		},
		2: func(context.Context, netip.Addr, []byte) ([]byte, error) { return nil, errors.New("bad") },
	}}
	s := serve(t, newTree(), nfs4.Config{Programs: []nfs4.Program{program}, Flavors: []string{"sys"}})
	rpc := oncrpc.NewClient(s.dial("127.0.0.1"), oncrpc.ClientConfig{Program: 7, Version: 1})
	defer rpc.Close()
	for _, c := range []struct {
		auth    oncrpc.ClientAuth
		proc    uint32
		results string
		err     error
	}{
		{oncrpc.AuthSys{}, 1, "\x7f\x00\x00\x01args", nil},
		{oncrpc.AuthSys{}, 2, "", oncrpc.ErrGarbageArgs},
		{oncrpc.AuthSys{}, 3, "", oncrpc.ErrProcUnavail},
		{oncrpc.AuthNone{}, 1, "", oncrpc.AuthTooWeak},
		{oncrpc.AuthNone{}, 0, "", nil},
	} {
		if results, err := rpc.CallAs(t.Context(), c.auth, c.proc, []byte("args")); string(results) != c.results || !errors.Is(err, c.err) {
			t.Errorf("procedure %d with %T: %q, %v", c.proc, c.auth, results, err)
		}
	}
}
