package fedfs

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/fedgate/fedgate/internal/pathname"
)

// Move replaces the server, and the start of the path, in locations.
type Move struct {
	From Location `json:"from"`
	To   Location `json:"to"`
}

// ParseMove reads two of HOST, or of a location whose path is a prefix. Without one, to keeps the paths.
func ParseMove(from, to string) (m Move, err error) {
	parse := func(text string, prefix pathname.Path) (Location, error) {
		if strings.Contains(text, "/") {
			return ParseLocation(text)
		}
		server, err := ParseServer(text)
		return Location{server, prefix}, err
	}
	if m.From, err = parse(from, pathname.Path{}); err == nil {
		m.To, err = parse(to, m.From.Path)
	}
	if err == nil && m.From == m.To {
		err = errors.New("the old and the new location are the same")
	}
	return m, err
}

// Covers reports whether l is to be moved. One that is in its new place is not, so that a
// move into a subdirectory is safe to repeat.
func (m Move) Covers(l Location) bool {
	within := func(l, dir Location) bool { return l.Server == dir.Server && l.Path.Within(dir.Path) }
	return within(l, m.From) && (!within(m.To, m.From) || !within(l, m.To))
}

// Apply returns a copy of the FSLs with their new locations, and those of them that moved.
func (m Move) Apply(fsls []FSL) (all, moved []FSL, _ error) {
	all = slices.Clone(fsls)
	for i, fsl := range fsls {
		if !m.Covers(fsl.Location) {
			continue
		}
		path, err := m.To.Path.Join(fsl.Location.Path.Components()[m.From.Path.Len():]...)
		if err != nil {
			return nil, nil, err
		}
		all[i].Location = Location{m.To.Server, path}
		moved = append(moved, all[i])
	}
	for _, fsl := range moved {
		if _, err := FindLocation(all, fsl.Location); err != nil {
			return nil, nil, fmt.Errorf("it has %q already; remove that with `fedgate location rm`, and the old location can move there with its flags", fsl.Location)
		}
	}
	return all, moved, nil
}
