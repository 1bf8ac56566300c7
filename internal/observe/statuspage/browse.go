package statuspage

import (
	"cmp"
	"fmt"
	"iter"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/observe"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/referral"
)

const (
	// maxSorted is the largest directory that is shown by name. A larger one is shown in
	// READDIR order, in which a page costs the same however large the directory is.
	maxSorted = 20_000
	// maxSearched is how many entries one request looks at. A link goes on from there.
	maxSearched    = 200_000
	maxQueryBytes  = 256
	shownLocations = 4
)

type browseView struct {
	Dir   pathname.Path
	Query string
	Rows  []row
	// Later says that this is not the first page. After is where the next one starts, if there is one.
	Later bool
	After string
	// Searched is how many entries were looked at, if the search stopped at its limit.
	Searched int
	Unsorted bool
	span
}

type row struct {
	Path, Label        string
	Junction, Wildcard bool
	// Link is the target of a symbolic link.
	Link string
	// Explain is a path for which a client gets this junction.
	Explain string
	Entries int // of a directory
	NSDB    fedfs.NSDBName
	// Options are those that apply, the inherited ones too.
	Options mountopt.List
	// Locations holds the first few, and More counts the rest.
	Locations []location
	More      int
	// Problem says why an FSN did not resolve.
	Problem string
}

type location struct {
	fedfs.FSL
	Health referral.ServerState
}

func (s *site) browse(r *http.Request, _ observe.Snapshot) (v browseView, err error) {
	params := r.URL.Query()
	if v.Dir, err = pathname.Parse(cmp.Or(params.Get("path"), "/")); err != nil {
		return v, err
	}
	if v.Query = strings.TrimSpace(params.Get("q")); len(v.Query) > maxQueryBytes {
		return browseView{Dir: v.Dir}, fmt.Errorf("a search can have at most %d bytes", maxQueryBytes)
	}
	dir, err := s.Namespace.Find(v.Dir)
	if err != nil {
		return v, err
	}
	if !dir.IsDirectory() {
		v.Rows = []row{s.row(dir, dir.Name())}
		return v, nil
	}
	after, err := pathname.Parse(cmp.Or(params.Get("after"), v.Dir.String()))
	if err != nil || !after.Within(v.Dir) {
		return v, fmt.Errorf("a page of %q cannot start after %q", v.Dir, params.Get("after"))
	}
	v.Later, v.Unsorted = after != v.Dir, dir.Len() > maxSorted
	s.fill(&v, dir, after.Components()[v.Dir.Len():], maxSearched)
	// The link carries the count, since to make it here would cost a pass over all before.
	shown, _ := strconv.ParseUint(params.Get("shown"), 10, 30)
	if v.First, v.Last = int(shown)+1, int(shown)+len(v.Rows); v.Query == "" {
		v.Total = entries(dir)
	}
	return v, nil
}

// fill lists dir, or with a query searches all that is below it, from after the entry at
// the relative path resume. It looks at no more than budget entries.
func (s *site) fill(v *browseView, dir *namespace.Node, resume []string, budget int) {
	query, last, seen := strings.ToLower(v.Query), "", 0
	walk(dir, strings.TrimSuffix(v.Dir.String(), "/"), resume, query != "", func(n *namespace.Node, path string) bool {
		if seen == budget {
			v.After, v.Searched = last, seen
			return false
		}
		if query == "" || s.matches(n, path, query) {
			if len(v.Rows) == pageRows {
				v.After = last
				return false
			}
			label := path
			if query == "" {
				label = n.Name()
			}
			v.Rows = append(v.Rows, s.row(n, label))
		}
		last, seen = path, seen+1
		return true
	})
}

// walk visits the entries of dir that come after resume, and if deep, all below them.
func walk(dir *namespace.Node, prefix string, resume []string, deep bool, visit func(*namespace.Node, string) bool) bool {
	after := ""
	if len(resume) > 0 {
		after = resume[0]
		if n := dir.Child(after); n != nil && deep && !walk(n, prefix+"/"+after, resume[1:], deep, visit) {
			return false
		}
	}
	for n := range entriesAfter(dir, after) {
		path := prefix + "/" + n.Name()
		if !visit(n, path) || deep && !n.IsJunction() && !walk(n, path, nil, deep, visit) {
			return false
		}
	}
	return true
}

// entriesAfter yields the entries that follow the one named, or with "", all. A large
// directory starts again from its first if that entry has been removed.
func entriesAfter(dir *namespace.Node, name string) iter.Seq[*namespace.Node] {
	if dir.Len() <= maxSorted {
		return slices.Values(slices.DeleteFunc(dir.Children(), func(n *namespace.Node) bool { return n.Name() <= name }))
	}
	return func(yield func(*namespace.Node) bool) {
		var cookie namespace.Stamp
		if last := dir.Child(name); last == nil {
			if wildcard := dir.Child(namespace.WildcardName); wildcard != nil && !yield(wildcard) {
				return
			}
		} else if !last.IsWildcard() {
			cookie = last.Cookie()
		}
		for n := dir.Next(cookie); n != nil && yield(n); {
			n = dir.Next(n.Cookie())
		}
	}
}

// matches reports whether query, in lower case, is in n's path or in one of its known locations.
func (s *site) matches(n *namespace.Node, path, query string) bool {
	if strings.Contains(strings.ToLower(path), query) {
		return true
	}
	fsls, _ := s.locations(n)
	return slices.ContainsFunc(fsls, func(fsl fedfs.FSL) bool { return strings.Contains(strings.ToLower(fsl.Location.String()), query) })
}

// locations returns what is known of a junction without asking an NSDB.
func (s *site) locations(n *namespace.Node) (fsls []fedfs.FSL, problem string) {
	fsn, fileset, _ := n.Target()
	switch {
	case !n.IsJunction():
		return nil, ""
	case fileset != nil:
		return fileset.FSLs, ""
	case fsn.NSDB.IsBuiltin():
		return nil, "the built-in NSDB has no such FSN"
	}
	entry := s.Inspect(fsn)
	if entry.Fileset != nil {
		fsls = entry.Fileset.FSLs
	}
	return fsls, entry.Error
}

func (s *site) row(n *namespace.Node, label string) row {
	r := row{Path: n.Path().String(), Label: label, Junction: n.IsJunction(), Link: n.Link(), Wildcard: n.IsWildcard(), Entries: entries(n), Options: referral.Options(n)}
	if r.Explain = r.Path; r.Wildcard {
		r.Explain = strings.TrimSuffix(r.Path, namespace.WildcardName) + "ANY-NAME"
	}
	fsn, _, _ := n.Target()
	fsls, problem := s.locations(n)
	r.NSDB, r.Problem, r.More = fsn.NSDB, problem, max(len(fsls)-shownLocations, 0)
	for _, fsl := range fsls[:len(fsls)-r.More] {
		r.Locations = append(r.Locations, location{fsl, s.Server(referral.Mounting(n).Server(fsl.Location.Server))})
	}
	return r
}

// entries counts a wildcard too.
func entries(dir *namespace.Node) int {
	if dir.Child(namespace.WildcardName) != nil {
		return dir.Len() + 1
	}
	return dir.Len()
}
