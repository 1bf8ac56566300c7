package textfile

import (
	"errors"
	"fmt"
	"strings"

	"github.com/pelletier/go-toml/v2"
)

// TOML is a TOML file, or a run of whole tables in one.
type TOML struct {
	Name, Text string
	// LinesBefore counts the lines of the file that come before Text.
	LinesBefore int
	// KeysHint tells where the known keys are listed.
	KeysHint string
}

// DecodeTOML sets the fields that the text names. A key that has no field is an
// error. Errors name the file and the line.
func DecodeTOML[T any](f TOML, into *T) error {
	err := toml.NewDecoder(strings.NewReader(f.Text)).DisallowUnknownFields().Decode(into)
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		var all []error
		for _, e := range unknown.Errors {
			line, _ := e.Position()
			all = append(all, fmt.Errorf("%s:%d: unknown key %q; %s", f.Name, f.LinesBefore+line, strings.Join(e.Key(), "."), f.KeysHint))
		}
		return errors.Join(all...)
	}
	if bad, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := bad.Position()
		return fmt.Errorf("%s:%d: %s, in %.100q", f.Name, f.LinesBefore+line, strings.TrimPrefix(err.Error(), "toml: "), lineOf(f.Text, line))
	}
	if err != nil {
		return fmt.Errorf("%s:%d: %w", f.Name, f.LinesBefore+1, err)
	}
	return nil
}

func lineOf(text string, number int) string {
	for line := range strings.Lines(text) {
		if number--; number == 0 {
			return strings.TrimSpace(line)
		}
	}
	return ""
}
