package namespace

import (
	"bytes"
	"cmp"
	"errors"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/pathname"
)

// Differences is what a commit changed.
type Differences struct {
	// Entries is in the order of the paths.
	Entries []Difference
	// Before and After have only the settings that differ.
	Before, After *Settings
	Access        []AccessDifference
}

// AccessDifference is a grant's role, or a description of a token, before and after. "" is none.
type AccessDifference struct {
	Token         bool
	Name          string
	Path          pathname.Path
	Before, After string
}

// differ notes a difference in a record of a grant or a token, and cancels it against one that is
// the reverse: a grant that passed to an entry's successor is still the same.
func (d *Differences) differ(e edit) {
	if bytes.Equal(e.before, e.after) {
		return
	}
	a := AccessDifference{Path: e.path}
	if a.Name, a.Token = strings.CutPrefix(e.key, tokenPrefix); !a.Token {
		_, a.Name, _ = parseGrantKey(e.key)
	}
	describe := func(value []byte) string {
		if len(value) == 0 {
			return ""
		} else if token, _ := decodeValue[Token](value); a.Token {
			return token.String()
		}
		return roleIn(value).String()
	}
	a.Before, a.After = describe(e.before), describe(e.after)
	if i := slices.Index(d.Access, AccessDifference{false, a.Name, a.Path, a.After, a.Before}); i >= 0 {
		d.Access = slices.Delete(d.Access, i, i+1)
	} else {
		d.Access = append(d.Access, a)
	}
}

// Difference is an entry before and after a commit. Nil is no entry.
type Difference struct {
	Path          pathname.Path
	Before, After *Object
	// From is where the entry was, if it has moved to Path.
	From *pathname.Path
}

// Object is an entry as it once was.
type Object struct {
	Stat
	// Fileset is what the built-in NSDB held under the FSN.
	Fileset *fedfs.Fileset
	// Shared marks a fileset that changed by itself. Its Path is that of one of its junctions, or the root.
	Shared bool

	id Stamp
}

// Object returns n as it is, or nil for nil.
func (n *Node) Object() *Object {
	if n == nil {
		return nil
	}
	fsn, fileset, _ := n.Target()
	return &Object{Stat: Stat{n.IsJunction(), fsn, n.Options(), n.Link()}, Fileset: fileset}
}

// Differences decodes what the commit changed.
func (p *Part) Differences() (d Differences, err error) {
	edits, err := p.decodeEdits()
	if err != nil {
		return d, err
	}
	var (
		c        decoder
		filesets = map[uuid.UUID][2]*fedfs.Fileset{}
		errs     []error
	)
	d.Before, d.After = &Settings{}, &Settings{}
	for _, e := range edits {
		if strings.HasPrefix(e.key, filesetPrefix) {
			id, before, err1 := c.fileset(e.was())
			_, after, err2 := c.fileset(e.is())
			filesets[id], errs = [2]*fedfs.Fileset{before, after}, append(errs, err1, err2)
		}
	}
	object := func(r store.Record, side int) *Object {
		e, err := c.entry(r)
		if errs = append(errs, err); e.id == 0 {
			return nil
		}
		o := &Object{Stat: e.stat(), id: e.id}
		if e.fsn.NSDB.IsBuiltin() {
			o.Fileset = filesets[e.fsn.UUID][side]
		}
		return o
	}
	explained := map[uuid.UUID]bool{}
	for _, e := range edits {
		switch {
		case strings.HasPrefix(e.key, entryPrefix):
			entry := Difference{Path: e.path, Before: object(e.was(), 0), After: object(e.is(), 1)}
			d.Entries = append(d.Entries, entry)
			before, after := cmp.Or(entry.Before, &Object{}).FSN.UUID, cmp.Or(entry.After, &Object{}).FSN.UUID
			// An entry shows what became of a fileset that it kept, or that came or went with it.
			explained[before] = explained[before] || before == after || filesets[before][1] == nil
			explained[after] = explained[after] || filesets[after][0] == nil
		case isAccessKey(e.key):
			d.differ(e)
		case !strings.HasPrefix(e.key, filesetPrefix):
			var err1, err2 error
			d.Before, err1 = d.Before.with(e.was())
			d.After, err2 = d.After.with(e.is())
			errs = append(errs, err1, err2)
		}
	}
	d.Entries = joinMoves(d.Entries)
	for _, e := range edits {
		id, _ := uuid.FromBytes([]byte(strings.TrimPrefix(e.key, filesetPrefix)))
		if f := filesets[id]; f != [2]*fedfs.Fileset{} && !explained[id] && !bytes.Equal(e.before, e.after) {
			stat := Stat{Junction: true, FSN: fedfs.FSN{UUID: id, NSDB: fedfs.Builtin()}}
			d.Entries = append(d.Entries, Difference{Path: e.path, Before: &Object{stat, f[0], true, 0}, After: &Object{stat, f[1], true, 0}})
		}
	}
	slices.SortStableFunc(d.Entries, func(a, b Difference) int { return cmp.Compare(a.Path.String(), b.Path.String()) })
	return d, p.damage(errors.Join(errs...))
}

// joinMoves makes one difference of an entry's leaving one path and its coming to another.
func joinMoves(entries []Difference) []Difference {
	var moves []Difference
	was := map[Stamp]*Difference{}
	for i, e := range entries {
		if e.Before != nil {
			was[e.Before.id] = &entries[i]
		}
	}
	for i, e := range entries {
		if e.After == nil {
			continue
		}
		if old := was[e.After.id]; old != nil && old != &entries[i] {
			moves = append(moves, Difference{Path: e.Path, From: new(old.Path), Before: old.Before, After: e.After})
			old.Before, entries[i].After = nil, nil
		}
	}
	return append(slices.DeleteFunc(entries, func(e Difference) bool { return e.Before == nil && e.After == nil }), moves...)
}

// Compare returns the differences between two namespaces. Unlike a commit's, its settings are whole.
func Compare(before, after *Namespace) Differences {
	d := Differences{Before: before.Settings(), After: after.Settings()}
	var compare func(a, b *Node)
	compare = func(a, b *Node) {
		if x, y := a.Object(), b.Object(); !reflect.DeepEqual(x, y) {
			d.Entries = append(d.Entries, Difference{Path: cmp.Or(a, b).Path(), Before: x, After: y})
		}
		pairs := map[string][2]*Node{}
		for side, dir := range []*Node{a, b} {
			if dir == nil || dir.IsJunction() {
				continue
			}
			for _, n := range dir.Children() {
				pair := pairs[n.name]
				pair[side] = n
				pairs[n.name] = pair
			}
		}
		for _, name := range slices.Sorted(maps.Keys(pairs)) {
			compare(pairs[name][0], pairs[name][1])
		}
	}
	compare(before.Root(), after.Root())
	edits := map[string]edit{}
	for side, ns := range []*Namespace{before, after} {
		_ = ns.look(func(t *tree) error {
			paths := map[Stamp]pathname.Path{}
			t.each(func(n *Node) {
				if t.access.grants[n.id] != nil {
					paths[n.id] = n.Path()
				}
			})
			for _, key := range t.access.keys() {
				id, _, _ := parseGrantKey(key)
				e := edit{key, edits[key].before, t.value(key), paths[id]}
				if side == 0 {
					e.before, e.after = e.after, nil
				}
				edits[key] = e
			}
			return nil
		})
	}
	for _, key := range slices.Sorted(maps.Keys(edits)) {
		d.differ(edits[key])
	}
	return d
}

func (e edit) was() store.Record { return store.Record{Key: []byte(e.key), Value: e.before} }
func (e edit) is() store.Record  { return store.Record{Key: []byte(e.key), Value: e.after} }
