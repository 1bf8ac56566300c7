package importer

import (
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/fedgate/fedgate/internal/manage/manifest"
)

// This file reads what programs print of a whole set of maps. Each becomes a master
// map, and the maps that it names.

// namedMap makes a map that has a name but no DN.
func namedMap(name string, at manifest.Source) *autofsMap {
	return &autofsMap{at: at, dn: []string{name}, name: name}
}

// dumpedEntry makes an entry of a key that is not quoted, and its value.
func dumpedEntry(at manifest.Source, key, value string) mapEntry {
	words, _, err := splitWords(value)
	return mapEntry{at: at, key: key, words: words, fault: err}
}

var nisAffix = regexp.MustCompile(`^(ypcat|yp|nis)[._-]|[._-](ypcat|yp|nis|dump|txt)$`)

// parseNISDump reads what ypcat -k prints. The file is named after the map.
func (c *collector) parseNISDump(file, text string) *autofsMap {
	m := namedMap(nisAffix.ReplaceAllString(filepath.Base(file), ""), manifest.Source{File: file})
	m.entries = c.parseMap(file, text).entries
	return m
}

var (
	automountDumpMark = regexp.MustCompile(`(?m)^\s*(autofs dump map information|Mount point: /.*\s+source\(s\):)\s*$`)
	multiPart         = regexp.MustCompile(`^(map|arguments)\[\d+\]$`)
)

func isAutomountDump(text string) bool {
	return (strings.Contains(text, "source(s):") || strings.Contains(text, "autofs dump")) && automountDumpMark.MatchString(text)
}

// automountDump reads what automount -m prints.
type automountDump struct {
	*mapFinder
	master     *autofsMap
	mountPoint string
	// source is the map being read, and the last of the master's entries names it.
	source *autofsMap
	// parts holds the options of each part of a multi map.
	parts []string
}

func (f *mapFinder) parseAutomountDump(file, text string) *autofsMap {
	at := manifest.Source{File: file}
	d := automountDump{mapFinder: f, master: &autofsMap{at: at}}
	for line := range strings.Lines(text) {
		at.Line++
		if line = strings.Trim(line, blanks+"\n"); line != "" {
			d.readLine(at, line)
		}
	}
	return d.master
}

func (d *automountDump) readLine(at manifest.Source, line string) {
	if key, value, ok := strings.Cut(line, " | "); ok && d.source != nil {
		e := dumpedEntry(at, key, value)
		e.quoted = true
		d.source.entries = append(d.source.entries, e)
		return
	}
	label, value, _ := strings.Cut(line, ":")
	switch value = strings.TrimSpace(value); {
	case label == "global options" && value != "none configured":
		d.global = optionsIn(strings.TrimPrefix(value, "-"))
	case strings.HasPrefix(line, "global options will"):
		d.replaceOptions = strings.Contains(line, " not ")
	case strings.HasPrefix(line, "syntax error"):
		d.warn(at, "automount left a line of its master map out of the dump: %.100q", line)
	case label == "Mount point":
		d.mountPoint, d.source = value, nil
	case d.mountPoint == "", label == "source(s)": // the heading, or a shell's prompt
	case label == "type" || label == "instance type(s)":
		d.startSource(at, value)
	case line == "failed to read map" || line == "no map sources found":
		d.leaveOut(at, "%.100q: automount could not read the map; dump again as root, on a client where it works", d.mountPoint)
	case d.source != nil && d.describeSource(label, value):
	default:
		d.leaveOut(at, "%.100q is no line of automount -m, whose entries have the form key | value", line)
	}
}

func (d *automountDump) startSource(at manifest.Source, kind string) {
	d.source, d.parts = namedMap(fmt.Sprint("line ", at.Line), at), nil
	d.source.used = true // a fault of the master's entry is report enough
	d.addDumped(d.source)
	e := mapEntry{at: at, key: d.mountPoint, words: []string{`"ldap:` + d.source.name + `"`}}
	switch kind {
	case "hosts":
		e.words[0] = "-hosts"
	case "program", "exec":
		e.fault = errProgram
	}
	d.master.entries = append(d.master.entries, e)
}

// describeSource reports whether it knew the label.
func (d *automountDump) describeSource(label, value string) bool {
	e := &d.master.entries[len(d.master.entries)-1]
	switch {
	case label == "arguments":
		e.words = append(e.words, strings.Fields(value)...)
	case multiPart.MatchString(label) && label[0] == 'a':
		_, options, _ := strings.Cut(value, " ")
		if d.parts = append(d.parts, options); options != d.parts[0] {
			e.fault = errors.New("the parts of this multi map have different options, and the dump does not tell their keys apart; import the master map itself")
		}
		e.words = append(e.words[:1], strings.Fields(options)...)
	case label == "no keys found in map":
		if e.fault == nil && e.words[0] != "-hosts" {
			d.warn(e.at, "%.100q: the dump has no keys for this map", d.mountPoint)
		}
	default:
		return label == "map" || multiPart.MatchString(label) || strings.HasPrefix(label, "duplicate indirect map entry")
	}
	return true
}

const ipaMaster = "/etc/auto.master:"

func isIPADump(text string) bool {
	return strings.Contains(text, ipaMaster) && slices.ContainsFunc(strings.SplitN(text, "\n", 20), func(line string) bool { return strings.TrimSpace(line) == ipaMaster })
}

// parseIPADump reads what ipa automountlocation-tofiles prints. That puts /etc/ before
// the whole value of each of the master's entries, and heads the map with the same.
func (f *mapFinder) parseIPADump(file, text string) (master *autofsMap) {
	var (
		at      = manifest.Source{File: file}
		current *autofsMap
	)
	for line := range strings.Lines(text) {
		at.Line++
		switch line = strings.Trim(line, blanks+"\n"); {
		case line == ipaMaster && master == nil:
			master = &autofsMap{at: at}
			current = master
		case master == nil, strings.Trim(line, "-") == "", line[0] == '#', strings.HasPrefix(line, "maps not connected to"):
		case strings.HasPrefix(line, "/etc/") && strings.HasSuffix(line, ":"):
			_, _, name := splitMapName(strings.Fields(line[len("/etc/"):len(line)-1] + " ?")[0])
			if current = namedMap(name, at); len(f.inDumps(name)) == 0 { // it is printed for each entry that names it
				f.addDumped(current)
			}
		default:
			end := strings.IndexByte(line, '\t')
			if end < 0 { // a terminal has made blanks of it
				end = strings.IndexByte(line+" ", ' ')
			}
			key, value := strings.TrimRight(line[:end], blanks), strings.TrimLeft(line[end:], blanks)
			if current == master {
				value = strings.TrimPrefix(value, "/etc/")
			}
			current.entries = append(current.entries, dumpedEntry(at, key, value))
		}
	}
	f.noFiles = true
	return master
}
