//go:build linux

package guest

import (
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
)

// The parts of the NBD protocol that QEMU needs.
const (
	nbdGreeting     = "NBDMAGICIHAVEOPT\x00\x01" // fixed newstyle
	nbdExportName   = 1
	nbdOptionReply  = 0x3e889045565a9
	nbdUnsupported  = 1<<31 | 1
	nbdHasFlush     = 1 | 4
	nbdCommandReply = 0x67446698

	nbdRead  = 0
	nbdWrite = 1
	nbdFlush = 3
)

const (
	diskBytes  = 64 << 20
	blockBytes = 4096
)

// disk has a write cache that a power cut empties. No cache mode of QEMU's own has: what the
// guest has written is in the host's cache, and outlives QEMU.
type disk struct {
	data []byte
	// flushed has the content at the last flush of each block that has been written since.
	flushed map[uint64][]byte
}

// newDisk returns one with an empty ext4 file system.
func newDisk(t testing.TB) *disk {
	t.Helper()
	image := t.TempDir() + "/disk"
	lab.Run(t, "mkfs.ext4", "-q", "-b", fmt.Sprint(blockBytes), "-E", "lazy_itable_init=0", image, fmt.Sprint(diskBytes/blockBytes))
	data, err := os.ReadFile(image)
	must(t, err)
	return &disk{data, map[uint64][]byte{}}
}

// losePower takes back each write that was not flushed, with the given probability.
func (d *disk) losePower(probability float64) (lost, unflushed int) {
	for block, old := range d.flushed {
		if unflushed++; rand.Float64() < probability {
			copy(d.data[block*blockBytes:], old)
			lost++
		}
	}
	clear(d.flushed)
	return lost, unflushed
}

// serve answers QEMU. It returns nil, and leaves a flush undone, once cut says so.
func (d *disk) serve(conn net.Conn, cut func() bool) error {
	if err := negotiate(conn); err != nil {
		return err
	}
	for {
		var r struct {
			Magic          uint32
			Flags, Command uint16
			Cookie, Offset uint64
			Length         uint32
		}
		if err := binary.Read(conn, binary.BigEndian, &r); err != nil {
			return err
		}
		end := r.Offset + uint64(r.Length)
		var answer []byte
		switch r.Command {
		case nbdRead:
			answer = d.data[r.Offset:end]
		case nbdWrite:
			for block := r.Offset / blockBytes; block*blockBytes < end; block++ {
				if d.flushed[block] == nil {
					d.flushed[block] = append([]byte{}, d.data[block*blockBytes:][:blockBytes]...)
				}
			}
			if _, err := io.ReadFull(conn, d.data[r.Offset:end]); err != nil {
				return err
			}
		case nbdFlush:
			if len(d.flushed) > 0 && cut() {
				return nil
			}
			clear(d.flushed)
		default:
			return fmt.Errorf("NBD command %d", r.Command)
		}
		if err := send(conn, uint32(nbdCommandReply), uint32(0), r.Cookie, answer); err != nil {
			return err
		}
	}
}

// negotiate turns down every option but the oldest, which is all that it takes.
func negotiate(conn net.Conn) error {
	var clientFlags uint32
	if err := send(conn, []byte(nbdGreeting)); err != nil {
		return err
	} else if err := binary.Read(conn, binary.BigEndian, &clientFlags); err != nil {
		return err
	}
	for {
		var o struct {
			Magic          uint64
			Option, Length uint32
		}
		if err := binary.Read(conn, binary.BigEndian, &o); err != nil {
			return err
		} else if _, err := io.CopyN(io.Discard, conn, int64(o.Length)); err != nil {
			return err
		}
		if o.Option == nbdExportName {
			return send(conn, uint64(diskBytes), uint16(nbdHasFlush), make([]byte, 124))
		}
		if err := send(conn, uint64(nbdOptionReply), o.Option, uint32(nbdUnsupported), uint32(0)); err != nil {
			return err
		}
	}
}

func send(w io.Writer, fields ...any) (err error) {
	var message []byte
	for _, field := range fields {
		if message, err = binary.Append(message, binary.BigEndian, field); err != nil {
			return err
		}
	}
	_, err = w.Write(message)
	return err
}
