package importer

import (
	"errors"
	"fmt"
	"net/netip"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/textfile"
)

// Exports reads the refer= options of exports(5) files and exports.d directories.
// As with exportfs, a file named exports brings the exports.d beside it.
func Exports(sources []string, under pathname.Path) (*Result, error) {
	r := newExportsReader(under)
	files, err := exportsFiles(sources)
	if err != nil {
		return nil, err
	}
	for _, file := range files {
		text, err := textfile.Read(file)
		if err != nil {
			return nil, err
		}
		r.read(file, text)
	}
	if len(r.roots) == 0 && !slices.ContainsFunc(sources, func(s string) bool { return !isDirectory(s) }) {
		r.warn(manifest.Source{File: sources[0]}, "no export here has fsid=0, so paths are taken whole; if the main exports file has one, import that file")
	}
	return r.convert(), nil
}

func exportsFiles(sources []string) (files []string, err error) {
	for _, source := range sources {
		found := []string{filepath.Clean(source)}
		if isDirectory(source) {
			found, err = filesIn(source, ".exports")
		} else if filepath.Base(source) == "exports" && isDirectory(source+".d") {
			found, err = filesIn(source+".d", ".exports")
			found = slices.Insert(found, 0, filepath.Clean(source))
		}
		if err != nil {
			return nil, err
		}
		files = append(files, slices.DeleteFunc(found, func(f string) bool { return slices.Contains(files, f) })...)
	}
	return files, nil
}

type exportsReader struct {
	*collector
	exports []*export
	byPath  map[string]*export
	roots   map[string]bool
}

func newExportsReader(under pathname.Path) *exportsReader {
	return &exportsReader{collector: newCollector(under), byPath: map[string]*export{}, roots: map[string]bool{}}
}

// export is what all lines say about one directory.
type export struct {
	at      manifest.Source
	path    string
	clients []exportClient
}

type exportClient struct {
	name     string
	refer    string
	referred bool
	replicas bool
	root     bool
}

func (c *exportClient) set(options string) {
	for option := range strings.SplitSeq(options, ",") {
		switch key, value, _ := strings.Cut(option, "="); key {
		case "refer", "replicas": // the later one overrides
			c.refer, c.referred, c.replicas = value, key == "refer", key == "replicas"
		case "fsid":
			n, err := strconv.ParseUint(value, 0, 32)
			c.root = value == "root" || err == nil && n == 0
		}
	}
}

func (r *exportsReader) read(file, text string) {
	var lines []line
	for l := range r.splitLines(file, text, continuation{joint: " "}) {
		switch last := len(lines) - 1; {
		case !l.isEntry():
		case last >= 0 && l.indent() > 0 && !strings.ContainsAny(l.text[l.indent():][:1], `/"`) && isLonePath(lines[last].text):
			lines[last].text += l.text // exportfs -v wraps after a long path
		default:
			lines = append(lines, l)
		}
	}
	for _, l := range lines {
		dir, clients, err := parseExport(l.text)
		if err != nil {
			r.leaveOut(l.at, "%v", err)
			continue
		}
		e := r.byPath[dir]
		if e == nil {
			e = &export{at: l.at, path: dir}
			r.byPath[dir], r.exports = e, append(r.exports, e)
		}
		e.clients = append(e.clients, clients...)
		if slices.ContainsFunc(clients, func(c exportClient) bool { return c.root }) {
			r.roots[dir] = true
		}
	}
}

var exportOptions = regexp.MustCompile(`^[ \t]*(/\S*[ \t]+)?[^\s#:(]*\((\S*,)?(r[ow]|fsid=\w+|refer=/[^\s,]+)(,\S*)?\)\s`)

// isExports reports whether a line of text has a client with export options.
func isExports(text string) bool {
	for line := range strings.Lines(text) {
		if strings.Contains(line, ")") && exportOptions.MatchString(line+"\n") {
			return true
		}
	}
	return false
}

// world is how exportfs -v writes the client *.
const world = "<world>"

func isLonePath(text string) bool {
	words, _, _ := splitWords(text)
	return len(words) == 1
}

func parseExport(text string) (dir string, clients []exportClient, err error) {
	words, _, err := splitWords(text)
	if err != nil {
		return "", nil, err
	}
	if dir = unquoteExport(words[0]); !strings.HasPrefix(dir, "/") {
		return "", nil, fmt.Errorf("%.100q is not an absolute path; a line goes on only after a backslash", dir)
	}
	var defaults exportClient
	for _, word := range words[1:] {
		word = unquoteExport(word)
		if options, ok := strings.CutPrefix(word, "-"); ok {
			defaults.set(options)
			continue
		}
		client := defaults
		name, options, opened := strings.Cut(word, "(")
		options, closed := strings.CutSuffix(options, ")")
		if opened != closed || strings.ContainsAny(name, ")=") {
			return "", nil, fmt.Errorf("%.100q is not of the form client(options), which has no blanks", word)
		}
		client.name = strings.Replace(name, world, "*", 1)
		client.set(options)
		clients = append(clients, client)
	}
	if len(clients) == 0 {
		clients = append(clients, defaults)
	}
	return path.Clean(dir), clients, nil
}

// unquoteExport drops double quotes and decodes octal escapes.
func unquoteExport(word string) string { return decodeOctal(strings.ReplaceAll(word, `"`, "")) }

func (r *exportsReader) convert() *Result {
	var local []*export
	parents := map[string]bool{}
	for _, e := range r.exports {
		if !slices.ContainsFunc(e.clients, func(c exportClient) bool { return c.referred }) {
			local = append(local, e)
			continue
		}
		for dir := e.path; dir != "/"; {
			dir = path.Dir(dir)
			parents[dir] = true
		}
		if err := r.addReferral(e); err != nil {
			r.leaveOut(e.at, "%q: %v", e.path, err)
		}
	}
	for _, e := range local {
		switch {
		case slices.ContainsFunc(e.clients, func(c exportClient) bool { return c.replicas }):
			r.leaveOut(e.at, "%q has replicas=, so this server holds its data; add a junction that lists this server and the replicas", e.path)
		case !r.roots[e.path] && !parents[e.path]:
			r.leaveOut(e.at, "%q has no refer= option; to keep it in the namespace, add a junction to this server", e.path)
		case !r.roots[e.path]:
			r.warn(e.at, "%q lies above a referral, so it becomes a directory of the gateway, through which its own files cannot be reached; "+
				"add a junction to this server for each of its other subdirectories", e.path)
		}
	}
	return r.finish()
}

func (r *exportsReader) addReferral(e *export) error {
	var (
		locations []fedfs.Location
		names     []string
	)
	for i, client := range e.clients {
		if !client.referred {
			return fmt.Errorf("the client %q has no refer= while others do, and a junction refers every client", client.name)
		}
		these, err := parseRefer(client.refer)
		if err != nil {
			return err
		}
		if i > 0 && !slices.Equal(these, locations) {
			return errors.New("different clients have different targets; add one junction with all of them, and rank them with `fedgate site`")
		}
		locations, names = these, append(names, client.name)
	}
	inside, err := r.clientPath(e)
	if err != nil {
		return err
	}
	added := r.add(manifest.Entry{Source: e.at, Contents: manifest.Contents{Locations: locations}}, inside, false)
	if added && !slices.Contains(names, "*") && !slices.Contains(names, "") {
		r.warn(e.at, "the list of clients (%.200s) is not carried over; the gateway refers every client that its allow setting admits", strings.Join(names, " "))
	}
	return nil
}

// clientPath returns the path as NFSv4 clients know it: from the fsid=0 export.
func (r *exportsReader) clientPath(e *export) (string, error) {
	if len(r.roots) == 0 {
		return e.path, nil
	}
	var roots []string
	for dir := e.path; ; dir = path.Dir(dir) {
		if r.roots[dir] {
			roots = append(roots, dir)
		}
		if dir == "/" {
			break
		}
	}
	switch len(roots) {
	case 0:
		return "", errors.New("it is outside the fsid=0 export, so NFSv4 clients do not see it")
	case 1:
		return strings.TrimPrefix(e.path, roots[0]), nil
	}
	return "", fmt.Errorf("both %q and %q have fsid=0, so different clients know it by different paths", roots[0], roots[1])
}

// parseRefer reads path@host[+host...][:path@host...].
func parseRefer(text string) (locations []fedfs.Location, err error) {
	for _, part := range splitOutsideBrackets(text, ':') {
		dir, hosts, ok := strings.Cut(part, "@")
		if !ok || !strings.HasPrefix(dir, "/") {
			return nil, fmt.Errorf("%.100q in refer= is not of the form /path@host; a colon starts another location, not a port", part)
		}
		for host := range strings.SplitSeq(hosts, "+") {
			host, port := splitUniversal(host)
			l, err := newLocation(host, port, dir)
			switch {
			case err != nil:
				return nil, err
			case slices.Contains(locations, l):
			case len(locations) == fedfs.MaxFSLs:
				return nil, errTooManyLocations
			default:
				locations = append(locations, l)
			}
		}
	}
	return locations, nil
}

var errTooManyLocations = fmt.Errorf("there are more locations than the limit of %d", fedfs.MaxFSLs)

func splitOutsideBrackets(text string, separator byte) (parts []string) {
	start, inside := 0, false
	for i := range len(text) {
		switch c := text[i]; {
		case c == '[' || c == ']':
			inside = c == '['
		case c == separator && !inside:
			parts, start = append(parts, text[start:i]), i+1
		}
	}
	return append(parts, text[start:])
}

// splitUniversal takes the port off an IPv4 universal address (RFC 5665 5.2.3.3).
func splitUniversal(host string) (string, uint16) {
	if parts := strings.Split(host, "."); len(parts) == 6 {
		addr, err := netip.ParseAddr(strings.Join(parts[:4], "."))
		high, errHigh := strconv.ParseUint(parts[4], 10, 8)
		low, errLow := strconv.ParseUint(parts[5], 10, 8)
		if errors.Join(err, errHigh, errLow) == nil {
			return addr.String(), uint16(high<<8 | low)
		}
	}
	return host, 0
}
