package compat

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
)

// facts is a set of lines, each of which says one thing about a program.
type facts map[string]bool

func (f facts) add(format string, args ...any) { f[fmt.Sprintf(format, args...)] = true }

// addShape adds the keys and types of a JSON value.
func (f facts) addShape(at string, value any) {
	kind := "null"
	switch value := value.(type) {
	case map[string]any:
		kind = "object"
		for key, member := range value {
			f.addShape(at+"."+key, member)
		}
	case []any:
		kind = "array"
		for _, element := range value {
			f.addShape(at+"[]", element)
		}
	case string:
		kind = "string"
	case json.Number:
		kind = "number"
	case bool:
		kind = "boolean"
	}
	f.add("%s: %s", at, kind)
}

// addValues adds all that a JSON value holds. An object may gain keys; an array may not grow.
func (f facts) addValues(at string, value any) {
	switch value := value.(type) {
	case map[string]any:
		for key, member := range value {
			f.addValues(at+"."+key, member)
		}
	case []any:
		f.add("%s has %d", at, len(value))
		for i, element := range value {
			f.addValues(fmt.Sprintf("%s[%d]", at, i), element)
		}
	default:
		f.add("%s = %#v", at, value)
	}
}

// lacks returns those of recorded that are not in f.
func (f facts) lacks(recorded []string) []string {
	return slices.DeleteFunc(slices.Clone(recorded), func(fact string) bool { return f[fact] })
}

func (f facts) mustHave(t *testing.T, recorded []string) {
	t.Helper()
	if lost := f.lacks(recorded); len(lost) > 0 {
		t.Errorf("%d of the release's %d facts no longer hold:\n%s", len(lost), len(recorded), lab.Tail(strings.Join(lost, "\n")))
	}
}

// jsonValues returns the JSON values that text starts with.
func jsonValues(text string) (values []any) {
	d := json.NewDecoder(strings.NewReader(text))
	d.UseNumber()
	for {
		var value any
		if d.Decode(&value) != nil {
			return values
		}
		values = append(values, value)
	}
}

// release is a commit or a tag, and the name of its directory in testdata.
type release string

func (r release) path(name string) string { return filepath.Join("testdata", string(r), name) }

// read returns a fixture, uncompressed.
func (r release) read(t *testing.T, name string) []byte {
	t.Helper()
	data := readFile(t, r.path(name))
	if filepath.Ext(name) == ".gz" {
		z, err := gzip.NewReader(bytes.NewReader(data))
		lab.Must(t, err)
		data, err = io.ReadAll(z)
		lab.Must(t, err)
	}
	return data
}

func (r release) facts(t *testing.T, name string) []string {
	t.Helper()
	return strings.Split(strings.TrimSuffix(string(r.read(t, name)), "\n"), "\n")
}

func eachRelease(t *testing.T, test func(*testing.T, release)) {
	t.Helper()
	entries, err := os.ReadDir("testdata")
	lab.Must(t, err)
	entries = slices.DeleteFunc(entries, func(e os.DirEntry) bool { return !e.IsDir() })
	if len(entries) == 0 {
		t.Fatal("no release is recorded")
	}
	for _, entry := range entries {
		t.Run(entry.Name(), func(t *testing.T) { test(t, release(entry.Name())) })
	}
}

// today returns the program under test. It is run some thousand times, which the race
// detector would make slow.
func today(t *testing.T) string {
	t.Helper()
	lab.Need(t)
	return lab.Binary(t)
}

// nowhere is a port on which nothing listens.
const nowhere = "127.0.0.1:1"

// serve starts a gateway that asks no DNS server and, unless args say so, probes nothing.
func serve(t *testing.T, program, state string, args ...string) *lab.Gateway {
	t.Helper()
	args = append([]string{"--probe-interval=0", "--dns-server", nowhere}, args...)
	return lab.StartGatewayOf(t, program, lab.GatewayConfig{State: state, Args: args})
}

func readFile(t *testing.T, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	lab.Must(t, err)
	return data
}
