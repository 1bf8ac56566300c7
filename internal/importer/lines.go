package importer

import (
	"strings"

	"github.com/fedgate/fedgate/internal/manifest"
)

const blanks = " \t\v\f"

// line is a line of a file together with the lines that continue it. It is neither
// empty nor a comment.
type line struct {
	at   manifest.Source
	text string
}

func (l line) isIndented() bool { return strings.IndexByte(blanks, l.text[0]) >= 0 }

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
	)
	flush := func() {
		if rest := strings.TrimLeft(joined.String(), blanks); rest != "" && rest[0] != '#' {
			lines = append(lines, line{manifest.Source{File: file, Line: start}, joined.String()})
		}
		joined.Reset()
		start = 0
	}
	comment := false
	for part := range strings.SplitSeq(text, "\n") {
		if number++; start == 0 {
			start, comment = number, strings.HasPrefix(strings.TrimLeft(part, blanks), "#")
		}
		trimmed := strings.TrimRight(part, blanks)
		backslashes := len(trimmed) - len(strings.TrimRight(trimmed, `\`))
		if backslashes%2 == 0 || comment && (!rule.ofComments || trimmed != part) {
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
// backslash, up to a word that starts with #. The words keep their quotes and
// backslashes. closed is false if a quote is left open.
func splitWords(text string) (words []string, closed bool) {
	for {
		if text = strings.TrimLeft(text, blanks); text == "" || text[0] == '#' {
			return words, true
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
			return nil, false
		}
		words, text = append(words, text[:end]), text[end:]
	}
}

const unclosedQuote = "a double quote is not closed"

// octalAt returns the byte for which text starts with an escape such as \040.
func octalAt(text string) (byte, bool) {
	if len(text) < 4 || text[0] != '\\' || text[1] > '3' || strings.Trim(text[1:4], "01234567") != "" {
		return 0, false
	}
	return (text[1]-'0')<<6 | (text[2]-'0')<<3 | (text[3] - '0'), true
}
