package textfile

import (
	"encoding"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"reflect"
	"strings"
)

// DecodeJSON is DecodeTOML for a file that holds one JSON value. Errors name the line where the decoder tells it.
func DecodeJSON[T any](name, text string, into *T) error {
	at := func(offset int64) string {
		return fmt.Sprintf("%s:%d", name, 1+strings.Count(text[:min(max(int(offset)-1, 0), len(text))], "\n"))
	}
	d := json.NewDecoder(strings.NewReader(text))
	d.DisallowUnknownFields()
	err := d.Decode(into)
	if bad, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		key := bad.Field[strings.LastIndexByte(bad.Field, '.')+1:]
		return fmt.Errorf("%s: the key %q has a JSON %.50s, and %s", at(bad.Offset), key, bad.Value, mustBeJSON(bad.Type))
	}
	if bad, ok := errors.AsType[*json.SyntaxError](err); ok {
		return fmt.Errorf("%s: as JSON: %w", at(bad.Offset), err)
	}
	switch {
	case errors.Is(err, io.ErrUnexpectedEOF):
		return fmt.Errorf("%s: the JSON is cut short", at(int64(len(text))))
	case err != nil:
		return fmt.Errorf("%s: as JSON: %s", name, strings.Replace(err.Error(), "json: unknown field", "unknown key", 1))
	case strings.TrimSpace(text[d.InputOffset():]) != "":
		return fmt.Errorf("%s: there is more text after the JSON object", at(d.InputOffset()))
	}
	return nil
}

func mustBeJSON(t reflect.Type) string {
	for t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	switch kind := t.Kind(); {
	case reflect.PointerTo(t).Implements(reflect.TypeFor[encoding.TextUnmarshaler]()):
		return mustBe("string")
	case kind == reflect.Struct || kind == reflect.Map:
		return "the value must be an object in braces"
	case kind == reflect.Slice:
		return mustBe("[]")
	}
	return mustBe(t.Kind().String())
}
