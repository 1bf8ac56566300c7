// Package backup is the file format of a store's whole content. Numbers are big-endian.
//
//	"fedgate backup\n"
//	version        4 bytes
//	for each record, in the order of the keys:
//	  key length   4 bytes, not 0
//	  value length 4 bytes, not 0
//	  key, value
//	8 bytes of 0
//	SHA-256 of all the above
package backup

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/fedgate/fedgate/internal/namespace/store"
)

const (
	magic       = "fedgate backup\n"
	version     = 1
	maxKeyBytes = 8 << 10
	bufferBytes = 64 << 10
)

// ErrInvalid means that what was read is not a whole backup that this release knows.
var ErrInvalid = errors.New("not a usable backup")

// Write writes records as a backup. After an error, what it wrote is not valid.
func Write(w io.Writer, records store.Records) error {
	sum := sha256.New()
	out := bufio.NewWriterSize(io.MultiWriter(w, sum), bufferBytes)
	buf := binary.BigEndian.AppendUint32([]byte(magic), version)
	for r, err := range records {
		if err != nil {
			return err
		}
		buf = binary.BigEndian.AppendUint32(buf, uint32(len(r.Key)))
		buf = binary.BigEndian.AppendUint32(buf, uint32(len(r.Value)))
		if _, err := out.Write(append(append(buf, r.Key...), r.Value...)); err != nil {
			return err
		}
		buf = slices.Grow(buf[:0], 8+len(r.Key)+len(r.Value))
	}
	_, _ = out.Write(binary.BigEndian.AppendUint64(buf, 0)) // Flush reports a failure
	if err := out.Flush(); err != nil {
		return err
	}
	_, err := w.Write(sum.Sum(nil))
	return err
}

// Read yields the records of a backup. They can be trusted only once they have
// ended without an error.
func Read(r io.Reader) store.Records {
	return func(yield func(store.Record, error) bool) {
		err := read(bufio.NewReaderSize(r, bufferBytes), func(r store.Record) bool { return yield(r, nil) })
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			err = fmt.Errorf("%w: it is cut short", ErrInvalid)
		}
		if err != nil {
			yield(store.Record{}, err)
		}
	}
}

// Verify reads a backup to its end.
func Verify(r io.Reader) error {
	for _, err := range Read(r) {
		if err != nil {
			return err
		}
	}
	return nil
}

// Resembles reports whether r starts like a backup, as far as it goes.
func Resembles(r io.Reader) bool {
	start, err := io.ReadAll(io.LimitReader(r, int64(len(magic))))
	return err == nil && string(start) == magic[:len(start)]
}

// CheckStart refuses what is no backup by its first bytes, which it leaves in r.
func CheckStart(r *bufio.Reader) error {
	start, err := r.Peek(len(magic) + 4)
	if err == nil || errors.Is(err, io.EOF) {
		err = readHeader(bytes.NewReader(start))
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return nil // Read says that it is cut short
	}
	return err
}

func read(in *bufio.Reader, yield func(store.Record) bool) error {
	sum := sha256.New()
	summed := io.TeeReader(in, sum)
	if err := readHeader(summed); err != nil {
		return err
	}
	var buf, last []byte
	for lengths := make([]byte, 8); ; {
		if _, err := io.ReadFull(summed, lengths); err != nil {
			return err
		}
		key, value := int64(binary.BigEndian.Uint32(lengths)), int64(binary.BigEndian.Uint32(lengths[4:]))
		if key == 0 && value == 0 {
			return readTrailer(in, sum.Sum(nil))
		}
		if key == 0 || value == 0 || key > maxKeyBytes || key+value > store.MaxBatchBytes {
			return fmt.Errorf("%w: a record has an impossible length", ErrInvalid)
		}
		buf = slices.Grow(buf[:0], int(key+value))[:key+value]
		if _, err := io.ReadFull(summed, buf); err != nil {
			return err
		}
		if bytes.Compare(buf[:key], last) <= 0 {
			return fmt.Errorf("%w: its records are out of order", ErrInvalid)
		}
		last = append(last[:0], buf[:key]...)
		if !yield(store.Record{Key: buf[:key:key], Value: buf[key:]}) {
			return nil
		}
	}
}

func readHeader(r io.Reader) error {
	header := make([]byte, len(magic)+4)
	n, err := io.ReadFull(r, header)
	switch n = min(n, len(magic)); {
	case string(header[:n]) != magic[:n]:
		return fmt.Errorf("%w: `fedgate backup` did not write it", ErrInvalid)
	case err != nil:
		return err
	}
	if v := binary.BigEndian.Uint32(header[len(magic):]); v != version {
		return fmt.Errorf("%w: it has format %d, and this release reads format %d", ErrInvalid, v, version)
	}
	return nil
}

func readTrailer(r io.Reader, want []byte) error {
	got, err := io.ReadAll(io.LimitReader(r, sha256.Size+1))
	switch {
	case err != nil:
		return err
	case len(got) < sha256.Size:
		return io.ErrUnexpectedEOF
	case len(got) > sha256.Size:
		return fmt.Errorf("%w: something follows its end", ErrInvalid)
	case !bytes.Equal(got, want):
		return fmt.Errorf("%w: it fails its checksum", ErrInvalid)
	}
	return nil
}
