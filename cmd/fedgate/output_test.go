package main

import (
	"strings"
	"testing"
)

func TestTextCannotSteerTheTerminal(t *testing.T) {
	var out strings.Builder
	table := newTable(&out)
	for _, text := range []string{"plain é 名", "\x1b[2J", "a\nb\tc", "\u202eevil", "\xff", "\u009b"} {
		table.row(text)
	}
	if err := table.flush(); err != nil {
		t.Fatal(err)
	}
	(&app{stderr: &out}).complain("warning", "one\n\x1b[2J")
	const want = `plain é 名
"\x1b[2J"
"a\nb\tc"
"\u202eevil"
"\xff"
"\u009b"
warning: one
warning: "\x1b[2J"
`
	if out.String() != want {
		t.Errorf("got\n%s", out.String())
	}
}
