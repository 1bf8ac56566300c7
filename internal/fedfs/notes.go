package fedfs

import (
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"
)

// Notes is the free text on an FSN or an FSL. Most have none, and a nil *Notes.
type Notes struct {
	Annotations  []Annotation `json:"annotations,omitempty"`
	Descriptions []string     `json:"descriptions,omitempty"`
}

// Annotation returns the value of the first annotation with the given key.
func (n *Notes) Annotation(key string) (string, bool) {
	if n != nil {
		for _, a := range n.Annotations {
			if a.Key == key {
				return a.Value, true
			}
		}
	}
	return "", false
}

// Annotation is a key and a value (RFC 7532 4.2.1.6).
type Annotation struct {
	Key   string `json:"key"`
	Value string `json:"value"`
}

const annotationItem = `[ \t]*"((?:[^"\\\x00]|\\[^\x00])*)"[ \t]*`

var (
	annotationSyntax    = regexp.MustCompile(`^` + annotationItem + `=` + annotationItem + `\x00?$`)
	annotationEscaper   = strings.NewReplacer(`\`, `\\`, `"`, `\"`)
	annotationUnescaper = strings.NewReplacer(`\\`, `\`, `\"`, `"`)
)

// ParseAnnotation reads the form "key" = "value".
func ParseAnnotation(text string) (Annotation, error) {
	m := annotationSyntax.FindStringSubmatch(text)
	if m == nil || !utf8.ValidString(text) {
		return Annotation{}, fmt.Errorf(`annotation %.200q is not of the form "key" = "value"`, text)
	}
	return Annotation{annotationUnescaper.Replace(m[1]), annotationUnescaper.Replace(m[2])}, nil
}

// String returns the form that ParseAnnotation reads.
func (a Annotation) String() string {
	return `"` + annotationEscaper.Replace(a.Key) + `" = "` + annotationEscaper.Replace(a.Value) + `"`
}
