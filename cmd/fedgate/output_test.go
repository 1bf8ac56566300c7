package main

import (
	"errors"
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

func TestBrokenListingIsNotValidJSON(t *testing.T) {
	var out strings.Builder
	broken := errors.New("broken")
	err := showEach(&app{stdout: &out, json: true}, func(receive func(int) error) error {
		return errors.Join(receive(1), broken)
	}, nil)
	if !errors.Is(err, broken) || out.String() != "[\n  1" {
		t.Errorf("got %q, %v", out.String(), err)
	}
}
