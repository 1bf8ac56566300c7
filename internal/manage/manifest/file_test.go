package manifest

import (
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/fedfs"
)

const sample = `version = 1

[[fileset]]
name = 'tools'
locations = ['a:/t', 'b:/t']
spread = true

[[junction]]
path = '/a'
fileset = 'tools'

[[junction]]
path = '/b'
ttl = 0
descriptions = ["two\nlines"]

[[junction.location]]
at = 'nfs://a:2050//b'
writable = false
annotations = [{key = 'k', value = 'v'}]

[end]
`

func TestWriteWhatWasRead(t *testing.T) {
	m, whole, err := Parse("f", sample)
	if err != nil || !whole {
		t.Fatal(whole, err)
	}
	if got := m.Junctions[1].Source; got != (Source{"f", 12}) {
		t.Errorf("the second junction is at %s", got)
	}
	asJSON, _ := json.Marshal(m)
	if m, whole, err = Parse("f", string(asJSON)); err != nil || !whole {
		t.Fatal(whole, err)
	}
	var text strings.Builder
	if err := m.Write(&text); err != nil || text.String() != sample {
		t.Errorf("got %v:\n%s", err, &text)
	}
}

func TestNoPartOfAFileIsWhole(t *testing.T) {
	for n := range len(sample) - 1 {
		if _, whole, _ := Parse("f", sample[:n]); whole {
			t.Errorf("taken as whole: %q", sample[:n])
		}
	}
	if _, whole, err := Parse("f", sample+"[[site]]\nname = 's'\n"); whole || err != nil {
		t.Errorf("with a table after the end: %v, %v", whole, err)
	}
}

// A field that is added to fedfs.Info must be added here too, under its flag's name.
func TestEveryFSLField(t *testing.T) {
	for field := range reflect.TypeFor[fedfs.Info]().Fields() {
		key := strings.ReplaceAll(field.Tag.Get("json"), "_", "-")
		values := []string{"0", "7"}
		if field.Type.Kind() == reflect.Bool {
			values = []string{"false", "true"}
		}
		for _, value := range values {
			m, _, err := Parse("f", fmt.Sprintf("version = 1\n[[junction]]\npath = '/a'\n[[junction.location]]\nat = 'h:/'\n%s = %s", key, value))
			if err != nil {
				t.Fatal(err)
			}
			built, _ := m.Junctions[0].Build()
			contents := ContentsOf(built)
			again, _ := contents.Build()
			if got := reflect.ValueOf(again.FSLs[0].Info).FieldByIndex(field.Index); fmt.Sprint(got) != value || again.FSLs[0].Info != built.FSLs[0].Info {
				t.Errorf("%s = %s came back as %+v", key, value, again.FSLs[0].Info)
			}
		}
	}
}

func TestFaults(t *testing.T) {
	const head, a = "version = 1\n", "[[junction]]\npath = '/a'\n"
	const good = a + "locations = ['h:/']\n"
	for text, want := range map[string]string{
		"":                                       "f: a namespace file starts with `version = 1`",
		good:                                     "f: a namespace file starts with",
		"version = 3\nnew = 1":                   "f: the format has version 3",
		head + "junctions = 1":                   `f:2: unknown key "junctions"`,
		head + good + "sprad = true":             `f:5: unknown key "junction.sprad"`,
		head + good + "[[junctoin]]":             `f:5: unknown key "junctoin"`,
		head + good + "[end]\nversion = 1":       `f:6: unknown key "end.version"`,
		head + good + a + "locations = [":        "f:7: ",
		head + a + "locations = ['h']":           `f:4: bad location "h"`,
		head + a + "locations = 'h:/'":           "f:4: ",
		head + "[junction]\npath = '/a'":         "f:2: ",
		head + a:                                 `f:2: "/a": there are no locations`,
		head + good + good:                       `f:5: junction "/a" is already on line 2`,
		head + a + "fileset = 'x'":               `f:2: there is no [[fileset]] named "x"`,
		head + a + "nsdb = 'n'":                  `f:2: "/a" needs both fsn and nsdb`,
		head + good + "fileset = 'x'":            `f:2: "/a" can have only one of`,
		head + "directories = ['/a']\n" + good:   `f:3: "/a" is listed as a directory too`,
		head + "directories = ['/a/b']\n" + good: `f:3: the directory "/a/b" is below`,
		head + good + strings.Replace(good, "/a", "/a/b", 1):          `f:5: "/a/b" is below the junction "/a"`,
		head + "[[junction]]\nlocations = ['h:/']":                    "f:2: a junction needs a path",
		head + a + "locations = ['h:/', 'H:/']":                       `f:2: "/a": bad location: "h:/" would be listed twice`,
		head + a + "[[junction.location]]\ngoing = true":              `f:2: "/a": a location needs the key at`,
		head + a + "[[junction.location]]\nread-rank = 256":           "f:5: ",
		head + "[[fileset]]\nname = 'x'\nlocations = ['h:/']":         `f:2: nothing uses the fileset "x"`,
		head + "junction = [{path = '/a', locations = ['h']}]":        `f:2: bad location "h"`,
		`{"version": 1, "junction": []}`:                              `f: as JSON: unknown key "junction"`,
		"{\n\"junctions\": [{\"locations\": 3}]\n}":                   `f:2: the key "locations" has a JSON number, and the value must be a list in square brackets`,
		"{\n\n\"junctions\": [{\"path\": []}]}":                       `f:3: the key "path" has a JSON array, and the value must be text in quotes`,
		`{"junctions": [true]}`:                                       `f:1: the key "junctions" has a JSON bool, and the value must be an object in braces`,
		`{"version": "1"}`:                                            `f:1: the key "version" has a JSON string, and the value must be a whole number`,
		"{\n\"version\": 1,\n}":                                       "f:3: as JSON: invalid character '}'",
		"{\n\"version\": 1":                                           "f:2: the JSON is cut short",
		head + strings.Repeat("[[junction]]\nx = 1\n", maxProblems+3): "and 3 more",
	} {
		if _, _, err := Parse("f", text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", text, err, want)
		} else if testing.Verbose() {
			t.Log(err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(sample)
	f.Add(`{"version": 1, "directories": ["/a"]}`)
	f.Fuzz(func(t *testing.T, text string) {
		m, _, err := Parse("f", text)
		if err != nil {
			return
		}
		var written strings.Builder
		if err := m.Write(&written); err != nil {
			t.Fatal(err)
		}
		if _, whole, err := Parse("f", written.String()); err != nil || !whole {
			t.Errorf("cannot read back %q: %v", &written, err)
		}
	})
}
