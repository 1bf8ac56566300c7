package oncrpc

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestConcurrentCallsOverTCP(t *testing.T) {
	r := serveTCP(t, "127.0.0.1:0", ServerConfig{})
	close(r.release)
	c, err := Dial(t.Context(), r.listener.Addr().String(), ClientConfig{Program: testProgram, Version: testVersion})
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	var wg sync.WaitGroup
	for i := range uint32(16) {
		wg.Go(func() {
			for j := range uint32(40) {
				args := append(words(i, j), pattern(int(j*j*4))...)
				proc, want := uint32(procEcho), args
				if (i+j)%3 == 0 {
					proc, want = procWait, append(words(uint32(len(args))), args...)
				}
				if got, err := c.Call(t.Context(), proc, args); err != nil || !bytes.Equal(got, want) {
					t.Errorf("call %d of caller %d: %d bytes, %v", j, i, len(got), err)
				}
			}
		})
	}
	wg.Wait()

	largest := pattern(MaxRecord - 40)
	if _, err := c.Call(t.Context(), procEcho, append(largest, 0)); !errors.Is(err, ErrRecordTooLarge) {
		t.Errorf("a call over the limit: %v", err)
	}
	if got, err := c.Call(t.Context(), procEcho, largest); err != nil || !bytes.Equal(got, largest) {
		t.Errorf("the largest call: %d bytes, %v", len(got), err)
	}
}

func TestClientReadsReplies(t *testing.T) {
	const xid = 1
	for name, tc := range map[string]struct {
		stream []byte
		err    error
	}{
		"fragments":         {slices.Concat(words(8, xid, 1, 0), record(words(0, 0, 0, 0, 42))), nil},
		"other traffic":     {slices.Concat(success(xid+1), call(xid, 0), success(xid, words(42)...)), nil},
		"auth error":        {record(words(xid, 1, 1, 1, 5)), AuthTooWeak},
		"RPC version":       {record(words(xid, 1, 1, 0, 3, 4)), ErrRPCMismatch},
		"program version":   {record(words(xid, 1, 0, 0, 0, 2, 3, 4)), ErrProgMismatch},
		"no program":        {record(words(xid, 1, 0, 0, 0, 1)), ErrProgUnavail},
		"no accept status":  {record(words(xid, 1, 0, 0, 0)), ErrMalformed},
		"no message type":   {record(words(xid)), ErrMalformed},
		"over the limit":    {words(1<<31 | 101), ErrRecordTooLarge},
		"closed in a reply": {success(xid)[:20], ErrConnLost},
	} {
		t.Run(name, func(t *testing.T) {
			near, far := net.Pipe()
			c := NewClient(near, ClientConfig{Program: testProgram, Version: testVersion, MaxReply: 100})
			defer c.Close()
			c.xid.Store(xid - 1)
			var peer sync.WaitGroup
			defer peer.Wait()
			peer.Go(func() {
				defer far.Close()
				wire{far, t}.expect(call(xid, procNull))
				wire{far, t}.send(tc.stream)
			})
			got, err := c.Call(t.Context(), procNull, nil)
			if !errors.Is(err, tc.err) || err == nil && !bytes.Equal(got, words(42)) {
				t.Errorf("got %x, %v; want %v", got, err, tc.err)
			}
			if m, ok := errors.AsType[*MismatchError](err); ok && (m.Low != 3 || m.High != 4) {
				t.Error(m)
			}
		})
	}
}

func TestClientSendsOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		c := wire{near, t}.client()
		sent := make(chan int64)
		go func() { n, _ := io.Copy(io.Discard, far); sent <- n }()
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		for range 2 { // the second time, nothing may be sent
			if _, err := c.Call(ctx, procNull, nil); !errors.Is(err, context.DeadlineExceeded) {
				t.Error(err)
			}
		}
		c.Close()
		if n := <-sent; n != int64(len(call(1, procNull))) {
			t.Errorf("%d bytes were sent", n)
		}
		if _, err := c.Call(t.Context(), procNull, nil); !errors.Is(err, ErrClientClosed) {
			t.Error(err)
		}
	})
}

func TestClientGivesUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		timesOut := func(c *Client) {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			if _, err := c.Call(ctx, procWait, nil); !errors.Is(err, context.DeadlineExceeded) {
				t.Error(err)
			}
		}
		r := servePipes(t, ServerConfig{})
		c := r.pipe("127.0.0.1").client()
		timesOut(c)
		close(r.release)
		synctest.Wait()
		if got, err := c.Call(t.Context(), procEcho, words(7)); err != nil || !bytes.Equal(got, words(7)) {
			t.Errorf("after a late reply: %x, %v", got, err)
		}

		unread, _ := net.Pipe()
		c = wire{unread, t}.client()
		timesOut(c)
		if _, err := c.Call(t.Context(), procNull, nil); !errors.Is(err, ErrConnLost) {
			t.Errorf("after a call that was cut short: %v", err)
		}
	})
}
