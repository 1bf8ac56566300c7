package textfile

import (
	"encoding/binary"
	"strings"
	"testing"
	"unicode/utf16"
	"unicode/utf8"
)

func inUTF16(text string, order binary.AppendByteOrder) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

func TestDecode(t *testing.T) {
	const clean = "one é\ntwo 🗄\n"
	crlf := strings.ReplaceAll(clean, "\n", "\r\n")
	for name, data := range map[string]string{
		"clean":           clean,
		"mark":            "\uFEFF" + clean,
		"joined files":    "\uFEFFone é\n\uFEFFtwo 🗄\n",
		"CRLF":            crlf,
		"CRLF twice":      strings.ReplaceAll(clean, "\n", "\r\r\n"),
		"CR":              strings.ReplaceAll(clean, "\n", "\r"),
		"Ctrl-Z":          crlf + "\x1a",
		"UTF-16LE":        inUTF16("\uFEFF"+crlf, binary.LittleEndian),
		"UTF-16BE":        inUTF16("\uFEFF"+crlf, binary.BigEndian),
		"UTF-16, no mark": inUTF16(clean, binary.LittleEndian),
	} {
		if got, err := Decode("f", []byte(data)); got != clean || err != nil {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestUnknownEncoding(t *testing.T) {
	wide := inUTF16("\uFEFFone\ntwo", binary.LittleEndian)
	for name, c := range map[string]struct{ data, want string }{
		"Latin-1":        {"one\r\ncaf\xe9\r\n", `f:2: the encoding is neither UTF-8 nor UTF-16 in "caf\xe9"`},
		"NUL":            {"one\n\nt\x00o", "f:3: "},
		"UTF-32":         {"\xff\xfe\x00\x00a\x00\x00\x00", "f:1: "},
		"half a unit":    {wide + "x", "f:2: "},
		"lone surrogate": {wide + "\x00\xd8a\x00", "f:2: "},
	} {
		if _, err := Decode("f", []byte(c.data)); err == nil || !strings.HasPrefix(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %s", name, err, c.want)
		}
	}
}

func TestSizeLimit(t *testing.T) {
	const limit = 1 << 20
	if _, err := readAtMost("f", strings.NewReader(strings.Repeat("x", limit)), limit); err != nil {
		t.Error(err)
	}
	_, err := readAtMost("f", strings.NewReader(strings.Repeat("x", limit+1)), limit)
	if err == nil || err.Error() != "f: the file is over the limit of 1 MiB" {
		t.Errorf("got %v", err)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte("\uFEFFa\r\nb"))
	f.Add([]byte(inUTF16("\uFEFFa🗄", binary.BigEndian)))
	f.Fuzz(func(t *testing.T, data []byte) {
		if text, _ := Decode("f", data); !utf8.ValidString(text) || strings.ContainsAny(text, "\r\x00") {
			t.Errorf("got %q", text)
		}
	})
}

func TestTOMLMessages(t *testing.T) {
	for text, want := range map[string]string{
		"x = 1":        `f:11: unknown key "x"; see the manual`,
		"\nn = '1'":    `f:12: the value must be a whole number, without quotes, in "n = '1'"`,
		"on = 'yes'":   "f:11: the value must be true or false",
		"list = 'a'":   "f:11: the value must be a list",
		" n =\u00a01":  "f:11: the character U+00A0 cannot stand here",
		"list = [“a”]": "f:11: the character U+201C",
	} {
		var into struct {
			N    uint8
			On   *bool
			List []string
		}
		if err := DecodeTOML(TOML{Name: "f", Text: text, LinesBefore: 10, KeysHint: "see the manual"}, &into); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
