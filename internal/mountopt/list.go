// Package mountopt holds lists of NFS mount options: which there are, which of two wins,
// and which a client takes on a gateway's word.
package mountopt

import (
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"
)

// MaxLength limits the text of a list, in bytes.
const MaxLength = 1024

// List is a checked list of options, in one spelling and order and with no two that
// conflict. So lists that mean the same are ==. The zero value is the empty list.
type List struct{ text string }

// Parse reads options with commas between them. Of two that conflict the later wins, as in mount(8).
func Parse(text string) (List, error) {
	if len(text) > MaxLength {
		return List{}, fmt.Errorf("the mount options have %d bytes, and the limit is %d", len(text), MaxLength)
	}
	s, minor := settings{}, ""
	for word := range strings.SplitSeq(text, ",") {
		if word = strings.TrimSpace(word); word == "" {
			continue
		}
		word, err := canonical(word)
		if err != nil {
			return List{}, err
		}
		if n, ok := strings.CutPrefix(word, "minorversion="); ok {
			minor = n
		} else {
			s.put(word)
		}
	}
	if minor != "" {
		if v := s["vers"]; v != "" && v != "vers=4" && v != "vers=4."+minor {
			return List{}, fmt.Errorf("the mount options %s and minorversion=%s contradict each other", v, minor)
		}
		s.put("vers=4." + minor)
	}
	l := s.list()
	if len(l.text) > MaxLength {
		return List{}, fmt.Errorf("written out, the mount options have %d bytes, and the limit is %d", len(l.text), MaxLength)
	}
	return l, nil
}

// Known is Parse for stored text. It passes over what only a later release knows, so that
// the rest, nosuid perhaps, still holds.
func Known(text string) List {
	if text == "" {
		return List{}
	}
	s := settings{}
	for word := range strings.SplitSeq(text, ",") {
		if word, err := canonical(word); err == nil {
			s.put(word)
		}
	}
	return s.list()
}

// MustParse is Parse for a constant.
func MustParse(text string) List {
	l, err := Parse(text)
	if err != nil {
		panic(err)
	}
	return l
}

// String returns the options as mount -o takes them.
func (l List) String() string { return l.text }

// IsZero reports whether l is empty.
func (l List) IsZero() bool { return l.text == "" }

// MarshalText implements encoding.TextMarshaler.
func (l List) MarshalText() ([]byte, error) { return []byte(l.text), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (l *List) UnmarshalText(text []byte) (err error) {
	*l, err = Parse(string(text))
	return err
}

// All yields each option, such as "ro" or "vers=3".
func (l List) All() iter.Seq[string] {
	return strings.FieldsFuncSeq(l.text, func(r rune) bool { return r == ',' })
}

// Has reports whether l holds the option, in the spelling of String.
func (l List) Has(option string) bool { return strings.Contains(","+l.text+",", ","+option+",") }

// Value returns what follows "name=", or "".
func (l List) Value(name string) string {
	for word := range l.All() {
		if value, ok := strings.CutPrefix(word, name+"="); ok {
			return value
		}
	}
	return ""
}

// Version returns "2", "3", "4", "4.0", "4.1" or "4.2", or "" if it is left to negotiation.
func (l List) Version() string { return l.Value("vers") }

// BeforeV4 reports whether l asks for a version of NFS that has no referrals.
func (l List) BeforeV4() bool { return l.Version() == "2" || l.Version() == "3" }

// Port returns the NFS port, or 0 if l names none.
func (l List) Port() uint16 { return l.port("port") }

// MountPort returns the port of NFSv3's MOUNT service, or 0 if l names none.
func (l List) MountPort() uint16 { return l.port("mountport") }

func (l List) port(name string) uint16 {
	n, _ := strconv.ParseUint(l.Value(name), 10, 16) // Parse has checked it
	return uint16(n)
}

// With returns l and nearer together. Of two options that conflict, nearer's wins.
func (l List) With(nearer List) List {
	if l.IsZero() {
		return nearer
	}
	s := l.settings()
	for word := range nearer.All() {
		s.put(word)
	}
	return s.list()
}

// Filter returns the options for which keep is true.
func (l List) Filter(keep func(option string) bool) List {
	return List{strings.Join(slices.DeleteFunc(slices.Collect(l.All()), func(word string) bool { return !keep(word) }), ",")}
}

// settings is a list taken apart: each option under the key of its kind.
type settings map[string]string

func (l List) settings() settings {
	s := settings{}
	for word := range l.All() {
		s.put(word)
	}
	return s
}

func (s settings) put(word string) {
	name, _, _ := strings.Cut(word, "=")
	if name == "actimeo" { // it sets all four
		for _, key := range []string{"acregmin", "acregmax", "acdirmin", "acdirmax"} {
			delete(s, key)
		}
	}
	s[kindOf[name].key()] = word
}

func (s settings) list() List {
	var words []string
	for _, k := range kinds {
		if word, ok := s[k.key()]; ok {
			words = append(words, word)
		}
	}
	return List{strings.Join(words, ",")}
}
