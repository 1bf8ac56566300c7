package main

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode/utf8"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/manage/manifest"
)

// show prints a result: as JSON if that was asked for, or else through text.
func show[T any](a *app, result T, text func(*table)) (err error) {
	if a.json {
		a.document.result, err = marshal(result)
		return err
	}
	t := newTable(a.stdout)
	text(t)
	return t.flush()
}

// ask makes a call to the gateway, and shows its answer.
func ask[Request, Response any](a *app, cmd *cobra.Command, route control.Route[Request, Response], request Request, text func(*table, Response)) error {
	answer, err := route.Call(cmd.Context(), a.gateway(), request)
	if err != nil {
		return err
	}
	return show(a, answer, func(t *table) { text(t, answer) })
}

// tell makes a change through the gateway. What that removed or replaced is its result, with the
// way back; a command that only adds prints nothing.
func tell[Request any](a *app, cmd *cobra.Command, route control.Route[Request, manage.Result], request Request) error {
	result, err := route.Call(cmd.Context(), a.gateway(), request)
	if a.warn(result, err) != nil {
		return err
	}
	return show(a, result, func(t *table) {
		lost := func(c manifest.Change) bool {
			// What `location add` and `site add` change, they only extend.
			return c.Action == manifest.Removed || c.Action == manifest.Moved || c.Action == manifest.Changed && (cmd.Name() != "add" || c.Kind == manifest.NSDBObject || c.Kind == manifest.GrantObject)
		}
		if slices.ContainsFunc(result.Changes, lost) {
			printChanges(t, "", result.Changes, 0)
			printWayBack(t, result.Number, result.Changes)
		}
	})
}

func printChanges(t *table, indent string, changes []manifest.Change, omitted int) {
	for _, c := range changes {
		if action := indent + string(c.Action); c.Action == manifest.Changed {
			t.row(action, c.Kind, c.Name, "was "+c.Old)
			t.row("", "", "", "now "+c.New)
		} else if c.Action == manifest.Moved {
			t.row(action, c.Kind, c.Old, "to "+c.New)
		} else {
			t.row(action, c.Kind, c.Name, c.Old+c.New)
		}
	}
	if omitted > 0 {
		t.row(fmt.Sprintf("%sand %d more", indent, omitted))
	}
}

func printWayBack(t *table, number uint64, changes []manifest.Change) {
	switch {
	case !slices.ContainsFunc(changes, func(c manifest.Change) bool { return !c.Revokes() }):
	case number == 0:
		t.row("no history is kept yet, so this cannot be undone; `fedgate status` says why")
	case slices.ContainsFunc(changes, manifest.Change.Revokes):
		t.row(fmt.Sprintf("that was change %d; `fedgate undo %d` takes it back, but gives back no grant", number, number))
	default:
		t.row(fmt.Sprintf("that was change %d; `fedgate undo %d` takes it back", number, number))
	}
}

// watchedFile knows whether it has been written to.
type watchedFile struct {
	file *os.File
	used bool
}

func (w *watchedFile) Write(p []byte) (int, error) {
	w.used = true
	return w.file.Write(p)
}

func isTerminal(w io.Writer) bool {
	if watched, ok := w.(*watchedFile); ok {
		w = watched.file
	}
	file, ok := w.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// showEach is show for a series that may be too long to hold. Its JSON is an array.
func showEach[T any](a *app, produce func(receive func(T) error) error, text func(*table, T)) error {
	if !a.json {
		t := newTable(a.stdout)
		return cmp.Or(produce(func(item T) error {
			text(t, item)
			return nil
		}), t.flush())
	}
	out := bufio.NewWriter(a.stdout)
	before := "[\n"
	err := produce(func(item T) error {
		line, err := json.Marshal(item)
		if err == nil {
			_, err = fmt.Fprintf(out, "%s  %s", before, line)
		}
		before, a.document.open = ",\n", true
		return err
	})
	if err == nil && !a.document.open {
		a.document.result = json.RawMessage("[]")
	}
	return cmp.Or(err, out.Flush())
}

// alignRows is how many rows of a table share their column widths, so that a long
// one is not held in memory.
const alignRows = 5000

// table prints rows in columns. It is the one way to the terminal for text that
// came from users or from other servers.
type table struct {
	out     *bufio.Writer
	columns *tabwriter.Writer
	rows    int
}

func newTable(w io.Writer) *table {
	out := bufio.NewWriter(w)
	return &table{out: out, columns: tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)}
}

// row adds a row. Failures to write show up in flush.
func (t *table) row(cells ...any) {
	texts := make([]string, len(cells))
	for i, cell := range cells {
		texts[i] = printable(fmt.Sprint(cell))
	}
	_, _ = fmt.Fprintln(t.columns, strings.TrimRight(strings.Join(texts, "\t"), "\t"))
	if t.rows++; t.rows%alignRows == 0 {
		_ = t.columns.Flush()
	}
}

func (t *table) flush() error { return cmp.Or(t.columns.Flush(), t.out.Flush()) }

// printable returns text as it is, or quoted if it holds anything that a terminal
// would act on or hide.
func printable(text string) string {
	if utf8.ValidString(text) && !strings.ContainsFunc(text, func(r rune) bool { return !strconv.IsGraphic(r) }) {
		return text
	}
	return strconv.QuoteToGraphic(text)
}

// complain prints a message to standard error, with prefix on each of its lines.
func (a *app) complain(prefix, message string) {
	for line := range strings.SplitSeq(message, "\n") {
		_, _ = fmt.Fprintf(a.stderr, "%s: %s\n", prefix, printable(line))
	}
}

// warn prints the warnings of a change, and passes its error on.
func (a *app) warn(w manage.Result, err error) error {
	for _, warning := range w.Warnings {
		a.complain("warning", warning)
	}
	return err
}

func yesNo(b bool) string {
	if b {
		return "yes"
	}
	return "no"
}

// words returns a list as one cell of a table.
func words[T any](items []T) string {
	return strings.TrimSuffix(strings.TrimPrefix(fmt.Sprint(items), "["), "]")
}

func wordsOrDash[T any](items []T) string { return cmp.Or(words(items), "-") }
