package bench

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/willscott/go-nfs-client/nfs/rpc"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// sourcePortTries allows for go-nfs-client picking a port that is in use.
const sourcePortTries = 16

// independent is go-nfs-client, connected to the server through a relay on loopback.
// On its own it would resend for eight minutes, reconnect for ever, allocate whatever
// a record claims, and panic if it is closed during a call. The relay passes whole
// records unchanged, and turns each failure into a reply.
type independent struct {
	conn   *conn
	client *rpc.Client
	header rpc.Header
	// turn passes conn to the relay for one call, and outcome passes it back.
	turn    chan struct{}
	outcome chan error
}

// withIndependent lends c, which must be idle, to an independent client.
func withIndependent(c *conn, use func(*independent) error) error {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return err
	}
	defer listener.Close()
	i := &independent{conn: c, turn: make(chan struct{}, 1), outcome: make(chan error, 1), header: rpc.Header{
		Rpcvers: 2, Prog: nfsproto.Program, Vers: nfsproto.Version, Proc: nfsproto.ProcCompound,
		Cred: rpc.NewAuthUnix("bench", uint32(os.Getuid()), uint32(os.Getgid())).Auth(),
	}}
	for range sourcePortTries {
		if i.client, err = rpc.DialTCP("tcp", listener.Addr().String(), false); !errors.Is(err, syscall.EADDRINUSE) {
			break
		}
	}
	if err != nil {
		return err
	}
	_ = listener.SetDeadline(time.Now().Add(c.timeout)) // a closed listener fails below
	near, err := listener.Accept()
	if err != nil {
		i.client.Close()
		return err
	}
	var relay sync.WaitGroup
	relay.Go(func() { i.relay(near) })
	defer relay.Wait()
	defer near.Close()
	defer i.client.Close()
	defer close(i.turn)
	return use(i)
}

func (i *independent) relay(near net.Conn) {
	const systemError = 5
	var last []byte
	for range i.turn {
		call, err := readCall(near)
		for err == nil && string(call) == string(last) { // resent while the server was slow
			call, err = readCall(near)
		}
		if err != nil {
			i.outcome <- err
			continue
		}
		last = call
		xid := binary.BigEndian.Uint32(call)
		i.conn.out.Uint32(lastFragment | uint32(len(call)))
		i.conn.out.Fixed(call)
		record, err := i.conn.exchange(xid)
		if err == nil {
			// go-nfs-client panics on some refusals, and resends after others.
			i.conn.reply.start(record)
			err = i.conn.reply.Err()
		}
		if err != nil {
			var e xdr.Encoder
			for _, word := range []uint32{xid, 1, 0, 0, 0, systemError} {
				e.Uint32(word)
			}
			record = e.Bytes()
		}
		_, failure := near.Write(append(binary.BigEndian.AppendUint32(nil, lastFragment|uint32(len(record))), record...))
		i.outcome <- cmp.Or(err, failure)
	}
}

func readCall(from io.Reader) ([]byte, error) {
	var mark uint32
	if err := binary.Read(from, binary.BigEndian, &mark); err != nil {
		return nil, err
	}
	size := mark &^ lastFragment
	if size < 4 || size > maxCallSize {
		return nil, fmt.Errorf("a call of %d bytes cannot be relayed", size)
	}
	call := make([]byte, size)
	_, err := io.ReadFull(from, call)
	return call, err
}

func (i *independent) call(message any) (io.Reader, error) {
	i.turn <- struct{}{}
	results, err := i.client.Call(message)
	return results, cmp.Or(<-i.outcome, err)
}
