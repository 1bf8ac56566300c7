package manifest

import (
	"bytes"
	"io"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/fedgate/fedgate/internal/textfile"
)

// EndMark is the last line of a whole file. TOML that is cut between two tables
// is still TOML, so nothing else can tell.
const EndMark = "[end]"

// Write writes m as a namespace file.
func (m *Manifest) Write(w io.Writer) error {
	if err := toml.NewEncoder(w).Encode(m); err != nil {
		return err
	}
	_, err := io.WriteString(w, "\n"+EndMark+"\n")
	return err
}

// Parse reads and checks a namespace file, or the same as JSON. whole reports that
// the text is known not to be cut short.
func Parse(name, text string) (m *Manifest, whole bool, err error) {
	if strings.HasPrefix(strings.TrimSpace(text), "{") {
		m, whole = &Manifest{}, true
		err = textfile.DecodeJSON(name, text, m)
	} else {
		m, whole, err = parseTOML(name, text)
	}
	if err != nil {
		return nil, false, err
	}
	return m, whole, m.Check()
}

// parseTOML decodes one table at a time, which tells the line of each, and keeps
// the cost of a fault in every table from growing with the square of their number.
func parseTOML(name, text string) (m *Manifest, whole bool, err error) {
	var problems Problems
	m = &Manifest{}
	file := textfile.TOML{Name: name, KeysHint: "`fedgate apply --help` lists the keys"}
	for i, table := range splitTables(text) {
		var part struct {
			Manifest
			End *struct{} `toml:"end"`
		}
		file.Text = table
		err := textfile.DecodeTOML(file, &part)
		if i == 0 {
			// A later version's keys are not worth listing.
			if bad := checkVersion(part.Version); bad != nil && (err == nil || part.Version > LatestVersion) {
				return nil, false, Source{File: name}.Wrap(bad)
			}
			m.Version, m.Under, m.Domains, m.Directories, m.Drained = part.Version, part.Under, part.Domains, part.Directories, part.Drained
		}
		problems.Add(Source{}, err)
		m.addTables(&part.Manifest, Source{name, file.LinesBefore + 1})
		whole = i > 0 && part.End != nil
		file.LinesBefore += strings.Count(table, "\n")
	}
	return m, whole, problems.Err()
}

func (m *Manifest) addTables(part *Manifest, at Source) {
	for _, n := range part.NSDBs {
		n.Source = at
		m.NSDBs = append(m.NSDBs, n)
	}
	for _, s := range part.Sites {
		s.Source = at
		m.Sites = append(m.Sites, s)
	}
	for _, d := range part.DirectoryOptions {
		d.Source = at
		m.DirectoryOptions = append(m.DirectoryOptions, d)
	}
	for _, f := range part.Filesets {
		f.Source = at
		m.Filesets = append(m.Filesets, f)
	}
	for _, e := range part.Replications {
		e.Source = at
		m.Replications = append(m.Replications, e)
	}
	for _, e := range part.Junctions {
		e.Source = at
		m.Junctions = append(m.Junctions, e)
	}
	for _, g := range part.Grants {
		g.Source = at
		m.Grants = append(m.Grants, g)
	}
	for _, l := range part.Links {
		l.Source = at
		m.Links = append(m.Links, l)
	}
}

// splitTables cuts text before each header of a table at the top level. The first
// part holds the keys before any table, and the last has any fault of syntax.
func splitTables(text string) (parts []string) {
	var (
		parser unstable.Parser
		data   = []byte(text)
		start  int
	)
	for parser.Reset(data); parser.NextExpression(); {
		header := parser.Expression()
		if header.Kind != unstable.Table && header.Kind != unstable.ArrayTable {
			continue
		}
		if key := header.Key(); key.Next() && key.IsLast() {
			line := bytes.LastIndexByte(data[:key.Node().Raw.Offset], '\n') + 1
			parts, start = append(parts, text[start:line]), line
		}
	}
	return append(parts, text[start:])
}
