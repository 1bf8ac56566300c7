package access

import (
	"encoding"
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/namespace"
)

var update = flag.Bool("update", false, "write the tables of the API's reference")

const (
	referencePage = "../../../docs/reference/api.md"
	generatedMark = "<!-- The rest is generated from the routes: go test ./internal/e2e/access -run TestReference -update -->\n"
)

func TestReferenceIsCurrent(t *testing.T) {
	page := read(t, referencePage)
	prose, _, _ := strings.Cut(page, generatedMark)
	if want := prose + generatedMark + reference(); *update {
		lab.Must(t, os.WriteFile(referencePage, []byte(want), 0o644))
	} else if page != want {
		t.Error("docs/reference/api.md is out of date; run this test with -update")
	}
}

// messages has a row for each type of object, by name.
type messages map[string]string

func reference() string {
	text, m := "\n## Routes\n\n| Route | Takes the role | Request | Answer | Audited change |\n|---|---|---|---|---|\n", messages{}
	for _, e := range endpoints() {
		answer := m.describe(e.Response)
		if e.Stream {
			answer = "lines of " + answer
		}
		text += fmt.Sprintf("| `%s` | %s | %s | %s | %s |\n", e.Name, describeRule(e.Needs), m.describe(e.Request), answer, map[bool]string{true: "yes"}[e.Changes])
	}
	text += "\n## Messages\n\nA key with `?` is left out of an answer when it is empty. A request may leave out any key that it does not need.\n\n| Message | Keys |\n|---|---|\n"
	for _, name := range slices.Sorted(maps.Keys(m)) {
		text += fmt.Sprintf("| %s | %s |\n", name, m[name])
	}
	return text
}

func describeRule(r manage.Rule) string {
	if r.Role == namespace.NoRole {
		return "none"
	}
	return r.Role.String() + map[manage.Scope]string{manage.OnRoot: " on `/`", manage.AtPaths: " at its paths", manage.Anywhere: " anywhere"}[r.Where]
}

func (m messages) describe(t reflect.Type) string {
	switch {
	case t == nil:
		return "a backup"
	case t == reflect.TypeFor[control.None]():
		return "nothing"
	case t.Kind() == reflect.Pointer:
		return m.describe(t.Elem())
	case reflect.PointerTo(t).Implements(reflect.TypeFor[encoding.TextMarshaler]()):
		return "text (" + strings.ToLower(strings.NewReplacer("NSDBName", "NSDB", "List", "options", "Addr", "address").Replace(t.Name())) + ")"
	case reflect.PointerTo(t).Implements(reflect.TypeFor[json.Marshaler]()):
		return t.String()
	}
	switch t.Kind() {
	case reflect.String:
		return "text"
	case reflect.Bool:
		return "boolean"
	case reflect.Slice, reflect.Array:
		if t.Elem().Kind() == reflect.Uint8 {
			return "text (base64)"
		}
		return "list of " + m.describe(t.Elem())
	case reflect.Map:
		return "object of " + m.describe(t.Elem())
	case reflect.Struct:
		if _, seen := m[t.String()]; !seen {
			m[t.String()] = ""
			m[t.String()] = strings.Join(m.keys(t), ", ")
		}
		return t.String()
	}
	return "number"
}

func (m messages) keys(t reflect.Type) (keys []string) {
	for field := range t.Fields() {
		name, options, _ := strings.Cut(field.Tag.Get("json"), ",")
		switch {
		case field.Anonymous && name == "":
			keys = append(keys, m.keys(field.Type)...)
		case field.IsExported() && name != "-":
			if name == "" {
				name = field.Name
			}
			keys = append(keys, fmt.Sprintf("`%s`%s %s", name, map[bool]string{true: "?"}[options != ""], m.describe(field.Type)))
		}
	}
	return keys
}
