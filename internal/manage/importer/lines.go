package importer

import (
	"errors"
	"strings"

	"github.com/fedgate/fedgate/internal/manage/manifest"
)

const blanks = " \t\v\f"

// line is a line of a file together with the lines that continue it. It is neither
// empty nor a comment.
type line struct {
	at   manifest.Source
	text string
}

func (l line) indent() int { return len(l.text) - len(strings.TrimLeft(l.text, blanks)) }

// continuation is what a backslash at the end of a line does in one format.
type continuation struct {
	joint string
	// ofComments says that it continues a comment too.
	ofComments bool
}

func (c *collector) splitLines(file, text string, rule continuation) (lines []line) {
	var (
		joined        strings.Builder
		start, number int
		commentGoesOn bool
	)
	flush := func() {
		at := manifest.Source{File: file, Line: start}
		switch rest := strings.TrimLeft(joined.String(), blanks); {
		case rest == "" || rest[0] == '#':
		case commentGoesOn:
			c.leaveOut(at, "a comment inside the entry hides the lines that continue it; move the comment")
		default:
			lines = append(lines, line{at, joined.String()})
		}
		joined.Reset()
		start, commentGoesOn = 0, false
	}
	for part := range strings.SplitSeq(text, "\n") {
		if number++; start == 0 {
			start = number
		}
		trimmed := strings.TrimRight(part, blanks)
		continued := (len(trimmed)-len(strings.TrimRight(trimmed, `\`)))%2 == 1
		if continued {
			if _, comment, _ := splitWords(part); comment != "" {
				continued = rule.ofComments && trimmed == part
				commentGoesOn = commentGoesOn || continued
			}
		}
		if !continued {
			joined.WriteString(part)
			flush()
			continue
		}
		if trimmed != part {
			c.warn(manifest.Source{File: file, Line: number}, "the blanks after the backslash are ignored, and the next line is read as part of this one")
		}
		joined.WriteString(trimmed[:len(trimmed)-1] + rule.joint)
	}
	flush()
	return lines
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
