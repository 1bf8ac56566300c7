package textfile

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
)

// TOML is a TOML file, or a run of whole tables in one.
type TOML struct {
	Name, Text string
	// LinesBefore counts the lines of the file that come before Text.
	LinesBefore int
	// KeysHint tells where the known keys are listed. TableHint, if set, takes its place for a key in a table.
	KeysHint, TableHint string
}

// DecodeTOML sets the fields that the text names. A key that has no field is an
// error. Errors name the file and the line.
func DecodeTOML[T any](f TOML, into *T) error {
	err := toml.NewDecoder(strings.NewReader(f.Text)).DisallowUnknownFields().Decode(into)
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		var all []error
		for _, e := range unknown.Errors {
			line, _ := e.Position()
			hint := f.KeysHint
			if len(e.Key()) > 1 && f.TableHint != "" {
				hint = f.TableHint
			}
			all = append(all, fmt.Errorf("%s:%d: unknown key %q; %s", f.Name, f.LinesBefore+line, strings.Join(e.Key(), "."), hint))
		}
		return errors.Join(all...)
	}
	if bad, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := bad.Position()
		text := lineOf(f.Text, line)
		return fmt.Errorf("%s:%d: %s, in %.100q", f.Name, f.LinesBefore+line, explainTOML(bad, text), text)
	}
	if err != nil {
		return fmt.Errorf("%s:%d: %w", f.Name, f.LinesBefore+1, err)
	}
	return nil
}

var wrongType = regexp.MustCompile(`^cannot decode TOML (.+) into struct field .+ of type (\S+)$`)

// explainTOML rewords the decoder's messages that speak of Go or of single bytes.
func explainTOML(err *toml.DecodeError, line string) string {
	message := strings.TrimPrefix(err.Error(), "toml: ")
	if m := wrongType.FindStringSubmatch(message); m != nil {
		return mustBe(m[2])
	}
	if _, column := err.Position(); strings.Contains(message, "character") && column >= 1 && column <= len(line) {
		if r, size := utf8.DecodeRuneInString(line[column-1:]); size > 1 {
			return fmt.Sprintf("the character %#U cannot stand here; use plain spaces and straight quotes", r)
		}
	}
	return message
}

// mustBe says how a value of a Go type is written, in TOML or JSON.
func mustBe(goType string) string {
	want := "text in quotes"
	switch {
	case strings.HasPrefix(goType, "[]"):
		want = "a list in square brackets"
	case strings.HasPrefix(goType, "map["):
		want = "a table in braces"
	case goType == "bool":
		want = "true or false, without quotes"
	case strings.HasPrefix(strings.TrimPrefix(goType, "u"), "int"):
		want = "a whole number, without quotes"
	}
	return "the value must be " + want
}

func lineOf(text string, number int) string {
	for line := range strings.Lines(text) {
		if number--; number == 0 {
			return strings.TrimSuffix(line, "\n")
		}
	}
	return ""
}
