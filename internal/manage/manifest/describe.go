package manifest

import (
	"strings"

	"github.com/pelletier/go-toml/v2"
)

// Describe returns the contents on one line, with whatever is not the default.
func (c Contents) Describe() string {
	var words []string
	for _, l := range c.Locations {
		words = append(words, l.InList())
	}
	for _, l := range c.FSLs {
		_, fields, _ := strings.Cut(keysOf(l), "\n") // the first is the location
		words = append(words, l.At.InList()+inParentheses(fields))
	}
	if c.Locations, c.FSLs = nil, nil; c.isZero() {
		return strings.Join(words, " ")
	}
	return strings.Join(words, " ") + "; " + strings.ReplaceAll(keysOf(c), "\n", ", ")
}

func keysOf[T FSL | Contents](v T) string {
	text, _ := toml.Marshal(v) // these types have no value that TOML lacks
	return strings.TrimSpace(string(text))
}

func inParentheses(lines string) string {
	if lines == "" {
		return ""
	}
	return " (" + strings.ReplaceAll(lines, "\n", ", ") + ")"
}
