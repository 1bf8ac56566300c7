package importer

import (
	"errors"
	"iter"
	"strings"

	"github.com/fedgate/fedgate/internal/manage/manifest"
)

const blanks = " \t\v\f"

// line is a line of a file together with the lines that continue it.
type line struct {
	at   manifest.Source
	text string
	// brokenWord says that one of the lines ends inside quotes, or right after an escaped character.
	brokenWord bool
}

// isEntry reports whether l is neither empty nor a comment.
func (l line) isEntry() bool { return l.indent() < len(l.text) && l.text[l.indent()] != '#' }

func (l line) indent() int { return len(l.text) - len(strings.TrimLeft(l.text, blanks)) }

// continuation is what a backslash at the end of a line does in one format.
type continuation struct {
	joint string
	// ofComments says that it continues a comment too.
	ofComments bool
}

func (c *collector) splitLines(file, text string, rule continuation) iter.Seq[line] {
	return func(yield func(line) bool) {
		var (
			joined        strings.Builder
			l             line
			number        int
			commentGoesOn bool
		)
		for part := range strings.SplitSeq(text+"\n", "\n") {
			if number++; l.at.Line == 0 {
				l.at = manifest.Source{File: file, Line: number}
			}
			trimmed := strings.TrimRight(part, blanks)
			continued := (len(trimmed)-len(strings.TrimRight(trimmed, `\`)))%2 == 1
			if continued {
				_, comment, err := splitWords(part)
				if comment != "" {
					continued = rule.ofComments && trimmed == part && strings.Count(comment, `"`)%2 == 0
					commentGoesOn = commentGoesOn || continued
				}
				l.brokenWord = l.brokenWord || err != nil || len(trimmed) > 2 && trimmed[len(trimmed)-3] == '\\'
			}
			if continued {
				if trimmed != part {
					c.warn(manifest.Source{File: file, Line: number}, "the blanks after the backslash are ignored, and the next line is read as part of this one")
				}
				joined.WriteString(trimmed[:len(trimmed)-1] + rule.joint)
				continue
			}
			if l.text = joined.String() + part; commentGoesOn && l.isEntry() {
				c.leaveOut(l.at, "a comment inside the entry hides the lines that continue it; move the comment")
			} else if !yield(l) {
				return
			}
			joined.Reset()
			l, commentGoesOn = line{}, false
		}
	}
}

// splitWords cuts text at blanks that are neither in double quotes nor after a
// backslash. A word that starts with # starts the comment. The words keep their
// quotes and backslashes.
func splitWords(text string) (words []string, comment string, err error) {
	for {
		if text = strings.TrimLeft(text, blanks); text == "" || text[0] == '#' {
			return words, text, nil
		}
		end, quoted := 0, false
		for ; end < len(text) && (quoted || strings.IndexByte(blanks, text[end]) < 0); end++ {
			if text[end] == '"' {
				quoted = !quoted
			} else if text[end] == '\\' && !quoted && end+1 < len(text) {
				end++
			}
		}
		if quoted {
			return nil, "", errors.New("a double quote is not closed")
		}
		words, text = append(words, text[:end]), text[end:]
	}
}

// octalAt returns the byte for which text starts with an escape such as \040.
func octalAt(text string) (byte, bool) {
	if len(text) < 4 || text[0] != '\\' || text[1] > '3' || strings.Trim(text[1:4], "01234567") != "" {
		return 0, false
	}
	return (text[1]-'0')<<6 | (text[2]-'0')<<3 | (text[3] - '0'), true
}

func decodeOctal(word string) string {
	var b strings.Builder
	for i := 0; i < len(word); i++ {
		if c, ok := octalAt(word[i:]); ok {
			b.WriteByte(c)
			i += 3
		} else {
			b.WriteByte(word[i])
		}
	}
	return b.String()
}
