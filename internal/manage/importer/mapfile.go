package importer

import (
	"errors"
	"fmt"
	"strings"

	"github.com/fedgate/fedgate/internal/manage/manifest"
)

// autofsMap is a master map or a sun map, from a file or from a dump.
type autofsMap struct {
	at      manifest.Source
	entries []mapEntry
	used    bool

	// For a map from a dump: its DN in the form of splitDN, and its name.
	dn   []string
	name string
}

type mapEntry struct {
	at    manifest.Source
	key   string
	words []string
	// inFile says that automount reads the entry from a file, and commented that a comment ends it there.
	inFile, commented bool
	// quoted says that the key starts with a quote, so that a + or * there is only text.
	quoted bool
	// fault is why the entry cannot be imported.
	fault error
	// quirk says how automount fails to read the entry as it was meant.
	quirk string
}

// include returns the name of the map that e includes.
func (e mapEntry) include() (name string, ok bool) {
	name, ok = strings.CutPrefix(e.key, "+")
	return name, ok && !e.quoted
}

// checkEntries refuses a file with too many entries, before they take up memory.
func checkEntries(file, text string) error {
	if entries := countEntries(text); entries > maxMapEntries {
		return fmt.Errorf("%s: the file has %d entries, and the limit is %d", file, entries, maxMapEntries)
	}
	return nil
}

func countEntries(text string) (entries int) {
	for line := range strings.Lines(text) {
		if line = strings.TrimSpace(line); line != "" && line[0] != '#' && !strings.HasSuffix(line, `\`) {
			entries++
		}
	}
	return entries
}

// parseMap reads a map file. automount joins continued lines with no space, and
// takes an indented line for a faulty part of the entry or comment before it.
func (c *collector) parseMap(file, text string) *autofsMap {
	m := &autofsMap{at: manifest.Source{File: file}, entries: make([]mapEntry, 0, countEntries(text))}
	var (
		// open says that an indented line would belong to those before it, which began with the entry head, if any.
		open bool
		head = -1
		// last is the latest entry that was not indented further than the one before it.
		last      line
		lastIndex int
		// stray is a key with blanks and no value, which automount puts before the next key.
		stray string
	)
	for l := range c.splitLines(file, text, continuation{ofComments: true}) {
		swallowed := open && l.indent() > 0
		if !swallowed {
			open, head = l.indent() < len(l.text), -1
		} else if head >= 0 && l.indent() < len(l.text) {
			m.entries[head].quirk = fmt.Sprintf("automount ignores it, since line %d is indented", l.at.Line)
		}
		if !l.isEntry() {
			continue
		}
		e := parseEntry(l)
		if len(m.entries) > 0 && l.indent() > last.indent() && swallowed && head == lastIndex {
			c.leaveOut(l.at, "the line is indented, but no backslash leads to it from the entry on line %d", last.at.Line)
			m.entries[head].fault = errors.New("the next line is indented with no backslash before it, which makes automount drop the entry too")
			continue
		}
		switch {
		case swallowed:
			e.quirk = "automount ignores it, since it is indented and no empty line comes before it"
		case stray != "":
			e.quirk = fmt.Sprintf("automount ignores it, and reads its key as part of the key %.100q before it, which has no location", stray)
		}
		if _, include := e.include(); !swallowed {
			head, open, stray = len(m.entries), !include && len(e.words) > 0, ""
			if !include && len(e.words) == 0 && (e.key == "*" || strings.TrimRight(l.text, blanks) != l.text) {
				stray = e.key
			}
		}
		last, lastIndex, m.entries = l, len(m.entries), append(m.entries, e)
	}
	return m
}

func parseEntry(l line) mapEntry {
	words, comment, err := splitWords(l.text)
	if err != nil {
		return mapEntry{at: l.at, key: strings.Fields(l.text + " ?")[0], fault: err}
	}
	e := mapEntry{at: l.at, words: words[1:], inFile: true, quoted: words[0][0] == '"', commented: comment != "", quirk: lineQuirk(l, words[0], comment)}
	if e.key, e.fault = unquote(words[0]); e.fault != nil {
		e.key = words[0]
	}
	return e
}
