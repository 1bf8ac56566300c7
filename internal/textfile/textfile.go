// Package textfile reads the text files that people write, however their editor
// saved them.
package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// MaxBytes is the size of the largest file. It holds a namespace of two million junctions.
const MaxBytes = 256 << 20

const byteOrderMark = "\uFEFF"

// Read returns a file's text as Decode does.
func Read(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer func() { _ = f.Close() }()
	return ReadFrom(path, f)
}

// ReadFrom is Read for a file that is open. Errors call it by name.
func ReadFrom(name string, r io.Reader) (string, error) { return readAtMost(name, r, MaxBytes) }

func readAtMost(name string, r io.Reader, limit int) (string, error) {
	tooLarge := fmt.Errorf("%s: the file is over the limit of %d MiB", name, limit>>20)
	size := regularSize(r)
	if size > int64(limit) {
		return "", tooLarge
	}
	// In pieces, so that a file is held once, and a stream that is refused no more than that.
	var pieces []string
	for total := 0; ; size = 0 {
		var piece strings.Builder
		want := max(size, min(int64(total), 16<<20), 4096)
		piece.Grow(int(want))
		n, err := io.CopyN(&piece, r, want)
		if total += int(n); total > limit {
			return "", tooLarge
		} else if n > 0 {
			pieces = append(pieces, piece.String())
		}
		if errors.Is(err, io.EOF) {
			return decode(name, strings.Join(pieces, ""))
		} else if err != nil {
			return "", err
		}
	}
}

// regularSize returns 0 unless r is a regular file.
func regularSize(r io.Reader) int64 {
	if f, ok := r.(*os.File); ok {
		if info, err := f.Stat(); err == nil && info.Mode().IsRegular() {
			return info.Size()
		}
	}
	return 0
}

// Decode returns UTF-8 or UTF-16 as UTF-8 with no byte-order mark and no NUL, and
// with LF for every kind of line end. Any other encoding is an error, since a guess
// at a code page would turn a name into another.
func Decode(name string, data []byte) (string, error) { return decode(name, string(data)) }

func decode(name, text string) (string, error) {
	if order := utf16Order([]byte(text[:min(2, len(text))])); order != nil {
		text = string(fromUTF16([]byte(text), order))
	}
	// A mark after a line end comes from joining files, and Ctrl-Z from DOS.
	text = strings.TrimSuffix(strings.TrimLeft(text, byteOrderMark), "\x1a")
	if strings.Contains(text, "\r") {
		text = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n").Replace(text)
	}
	text = strings.ReplaceAll(text, "\n"+byteOrderMark, "\n")
	if utf8.ValidString(text) && !strings.Contains(text, "\x00") {
		return text, nil
	}
	if strings.HasPrefix(text, "fedgate backup\n") { // which the remedy below would ruin
		return "", fmt.Errorf("%s is a backup, which only `fedgate restore` reads", name)
	}
	number := 0
	for line := range strings.Lines(text) {
		if number++; !utf8.ValidString(line) || strings.Contains(line, "\x00") {
			return "", fmt.Errorf("%s:%d: the encoding is neither UTF-8 nor UTF-16 in %.60q; save the file as UTF-8, or convert it with iconv",
				name, number, strings.TrimSpace(line))
		}
	}
	return text, nil
}

// utf16Order returns nil unless data starts with a byte-order mark or, as all our
// formats do, with an ASCII character.
func utf16Order(data []byte) binary.ByteOrder {
	switch {
	case len(data) < 2:
	case bytes.HasPrefix(data, []byte{0xFF, 0xFE}), data[0] != 0 && data[1] == 0:
		return binary.LittleEndian
	case bytes.HasPrefix(data, []byte{0xFE, 0xFF}), data[0] == 0 && data[1] != 0:
		return binary.BigEndian
	}
	return nil
}

// fromUTF16 ends its result with a NUL at the first fault, which Decode then finds.
func fromUTF16(data []byte, order binary.ByteOrder) []byte {
	text := make([]byte, 0, len(data)/2)
	for ; len(data) >= 2; data = data[2:] {
		r := rune(order.Uint16(data))
		if utf16.IsSurrogate(r) {
			if len(data) < 4 {
				break
			}
			if r = utf16.DecodeRune(r, rune(order.Uint16(data[2:]))); r == utf8.RuneError {
				break
			}
			data = data[2:]
		}
		text = utf8.AppendRune(text, r)
	}
	if len(data) > 0 {
		text = append(text, 0)
	}
	return text
}
