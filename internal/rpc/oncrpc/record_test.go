package oncrpc

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"testing"
)

// chunks yields at most n bytes to a Read.
type chunks struct {
	io.Reader
	n int
}

func (c chunks) Read(p []byte) (int, error) { return c.Reader.Read(p[:min(len(p), c.n)]) }

// splitWhole is record marking for a stream that is all in memory.
func splitWhole(stream []byte, limit int) (records [][]byte, tooLarge bool) {
	var current []byte
	for fragments := 1; len(stream) >= 4; fragments++ {
		size, last := int(binary.BigEndian.Uint32(stream)&0x7fffffff), stream[0] >= 0x80
		if len(current)+size > limit || fragments > maxFragments {
			return records, true
		}
		if len(stream) < 4+size {
			break
		}
		current, stream = append(current, stream[4:4+size]...), stream[4+size:]
		if last {
			records, current, fragments = append(records, current), nil, 0
		}
	}
	return records, false
}

func FuzzRecordReader(f *testing.F) {
	const limit = 3 * windowSize
	for _, step := range []uint16{0, 2, 999, 9999} {
		f.Add(slices.Concat(call(1, 0), record(), words(0, 4, 7, 0), record(words(8)), words(0, 1<<31)), step)
		for _, size := range []int{windowSize - 5, windowSize - 4, windowSize - 3, limit, limit + 1} {
			f.Add(slices.Concat(call(1, 0), record(pattern(size)), call(2, 0)), step)
		}
	}
	f.Fuzz(func(t *testing.T, stream []byte, step uint16) {
		budget := &share{limit: limit}
		in, src := newRecordReader(limit, budget), chunks{bytes.NewReader(stream), int(step) + 1}
		var got [][]byte
		var tooLarge bool
		for {
			record, cost, err := in.next()
			if record != nil {
				got = append(got, bytes.Clone(record))
				budget.give(cost)
			} else if tooLarge = err != nil; tooLarge || in.fill(src) != nil {
				break
			}
		}
		want, wantTooLarge := splitWhole(stream, limit)
		if !slices.EqualFunc(got, want, bytes.Equal) || tooLarge != wantTooLarge {
			t.Errorf("got %d records (too large: %v), want %d (%v)", len(got), tooLarge, len(want), wantTooLarge)
		}
		if used := int(budget.used.Load()); used != cap(in.gathered) || used > 2*len(in.gathered) {
			t.Errorf("charged %d for %d bytes in a buffer of %d", used, len(in.gathered), cap(in.gathered))
		}
	})
}

// FuzzCall checks that any record gets either no reply or one that parses.
func FuzzCall(f *testing.F) {
	for _, seed := range [][]byte{call(1, 0), sysCall(2, 1, 1, 2, 3, 4), success(3), record(words(1, 0, 3))} {
		f.Add(seed[markSize:])
	}
	echo := HandlerFunc(func(c *Call) error { c.Reply.Fixed(c.Args.Rest()); return nil })
	s := NewServer(ServerConfig{Programs: []Program{{Number: testProgram, Version: testVersion, Handler: echo}}})
	f.Fuzz(func(t *testing.T, message []byte) {
		c := s.newCall()
		c.conn = &Conn{server: s}
		err := c.answer(message)
		if s.panics.Load() > 0 {
			t.Fatal("it panicked")
		}
		reply := c.Reply.Bytes()
		if len(reply) == 0 {
			return
		}
		if err != nil || !bytes.HasPrefix(reply, slices.Concat(words(1<<31|uint32(len(reply)-4)), message[:4], words(1))) {
			t.Fatalf("reply %x, error %v", reply, err)
		}
		if _, _, err := parseReply(reply[12:]); errors.Is(err, ErrMalformed) {
			t.Fatalf("reply %x: %v", reply, err)
		}
	})
}

func FuzzReply(f *testing.F) {
	for _, seed := range [][]uint32{{0, 0, 0, 0, 42}, {0, 6, 4, 9, 2, 1, 3}, {1, 0, 2, 2}, {1, 1, 5}, {2}} {
		f.Add(words(seed...))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		verifier, results, err := parseReply(body)
		if err != nil {
			if results != nil || err.Error() == "" {
				t.Errorf("results %x with error %q", results, err)
			}
			return
		}
		if at := 16 + (len(verifier.Body)+3)&^3; !bytes.Equal(results, body[at:]) || !bytes.Equal(body[at-4:at], words(0)) {
			t.Errorf("success with results %x", results)
		}
	})
}
