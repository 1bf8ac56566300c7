package lab

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// Must ends the test if there is an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Lines returns the lines of a text that are not empty.
func Lines(output string) []string {
	return strings.FieldsFunc(output, func(r rune) bool { return r == '\n' })
}

// WantLines compares a program's output with lines in any order.
func WantLines(t testing.TB, output string, want ...string) {
	t.Helper()
	got := Lines(output)
	slices.Sort(got)
	if want = slices.Sorted(slices.Values(want)); !slices.Equal(got, want) {
		t.Errorf("got %d lines:\n%s\nwant %d:\n%s",
			len(got), Tail(strings.Join(got, "\n")), len(want), Tail(strings.Join(want, "\n")))
	}
}

// WantText checks that output contains each of the texts.
func WantText(t testing.TB, output string, wanted ...string) {
	t.Helper()
	for _, text := range wanted {
		if !strings.Contains(output, text) {
			t.Errorf("%q is missing from:\n%s", text, Tail(output))
		}
	}
}

// WantMatches checks that output matches each of the regular expressions.
func WantMatches(t testing.TB, output string, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		if !regexp.MustCompile(pattern).MatchString(output) {
			t.Errorf("no match for %q in:\n%s", pattern, Tail(output))
		}
	}
}

// Holds says how the file at path differs from want, if it does.
func Holds(path, want string) error {
	got, err := os.ReadFile(path)
	if err == nil && string(got) != want {
		return fmt.Errorf("%s holds %q, want %q", path, got, want)
	}
	return err
}

// Absent says why path cannot be called missing, if it cannot.
func Absent(path string) error {
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		return errors.Join(fmt.Errorf("stat %s does not give ENOENT", path), err)
	}
	return nil
}

// Lists says how the names in a directory differ from want, which is sorted.
func Lists(dir string, want ...string) error {
	entries, err := os.ReadDir(dir)
	var got []string
	for _, entry := range entries {
		got = append(got, entry.Name())
	}
	if err == nil && !slices.Equal(got, want) {
		return fmt.Errorf("%s lists %q, want %q", dir, got, want)
	}
	return err
}
