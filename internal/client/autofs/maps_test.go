package autofs

import (
	"maps"
	"strings"
	"testing"
)

func TestMapsAreReadAsWritten(t *testing.T) {
	m := dirMap{}
	for name, want := range map[string]string{
		"a_B-1.x": "a_B-1.x", "a b": `"a b"`, "é": `"é"`, "#": `"#"`, "**": `"**"`, "x -fstype=autofs": `"x -fstype=autofs"`,
		"*": "", `a"b`: "", `a\b`: "", "a\nb": "", "a\u0085": "", strings.Repeat(" ", 254): "",
	} {
		key, ok := mapKey(name)
		if ok != (want != "") || ok && key != want {
			t.Errorf("%q has the key %q, %t", name, key, ok)
		} else if ok {
			m[name] = len(name) < 4
		}
	}
	if got := parseMap(m.text("/net")); !maps.Equal(got, m) {
		t.Errorf("got %v, want %v", got, m)
	}
}
