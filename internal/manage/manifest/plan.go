package manifest

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage/edit"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
)

// Mode says what becomes of what the gateway has already.
type Mode string

// The modes.
const (
	// Import only adds junctions, and the options that one lacks. One that conflicts is left out, with a finding.
	Import Mode = "import"
	// Merge adds and changes, but deletes nothing.
	Merge Mode = "merge"
	// Prune also deletes what the manifest lacks.
	Prune Mode = "prune"
)

// Outline is what checking a manifest found.
type Outline struct {
	// Changes counts the changes to come.
	Changes int `json:"changes"`
	// Unchanged counts the objects that are as wanted already.
	Unchanged int `json:"unchanged"`
	// Unlisted counts the objects that Merge keeps and Prune would delete.
	Unlisted int       `json:"unlisted"`
	Findings []Finding `json:"findings,omitempty"`
}

// step brings one object to its wanted state from whatever state the Tx shows, and
// says what that took. It runs once for the plan and again for real, since others
// may change the namespace in between.
type step func(*namespace.Tx) ([]Change, error)

// Step is a part of a plan that had something to do when it was planned.
type Step struct {
	source Source
	run    step
	// Changes is what it would have done then.
	Changes []Change
}

// Run takes the step from whatever state tx shows, and says what that took.
func (s Step) Run(tx *namespace.Tx) ([]Change, error) {
	changes, err := s.run(tx)
	return changes, s.source.Wrap(err)
}

// Plan returns the steps that make ns match m, which has passed Check. It changes nothing.
func (m *Manifest) Plan(ns *namespace.Namespace, mode Mode) ([]Step, Outline, error) {
	p := &planner{mode: mode, want: m, ns: ns}
	err := ns.Try(func(tx *namespace.Tx) error { return p.plan(tx, ns.Root()) })
	return p.steps, p.outline, err
}

// maxSwept is how many entries of a directory go in the very step that makes it a
// junction. More might not fit a commit, and go just before.
const maxSwept = 64

// planner turns a manifest into steps. It tries each on one Tx that is never
// committed, so that each is checked against all before it.
type planner struct {
	mode Mode
	want *Manifest
	ns   *namespace.Namespace
	// shared holds the built-in filesets that the manifest names by their FSNs.
	shared map[fedfs.FSN]*fedfs.Fileset

	steps    []Step
	outline  Outline
	problems Problems
}

// plan orders the steps so that whatever is needed comes before its use, and goes
// only after it. root is the tree as it was before tx.
func (p *planner) plan(tx *namespace.Tx, root *namespace.Node) error {
	before := tx.Settings()
	p.planSettings(tx)
	if p.want.Top().IsRoot() {
		p.planSites(tx)
	}
	p.planShared(tx)
	for _, dir := range p.want.Directories {
		p.try(tx, Source{}, p.directoryStep(dir))
	}
	for _, d := range p.want.DirectoryOptions {
		p.try(tx, d.Source, p.withOptions(p.directoryStep(*d.Path), d.Source, *d.Path, d.Options))
	}
	for _, l := range p.want.Links {
		p.try(tx, l.Source, p.afterSweep(tx, nodeAt(root, l.Path), p.linkStep(l)))
	}
	entries, ids := inStoredOrder(p.want.Junctions), ascendingUUIDs(len(p.want.Junctions))
	p.steps = slices.Grow(p.steps, len(entries))
	// Wildcards come last, or they would answer for names whose own entries are on their way.
	for _, wildcards := range []bool{false, true} {
		for i, e := range entries {
			if isWildcard(e.Path) == wildcards {
				p.planEntry(tx, root, e, ids[i])
			}
		}
	}
	for i := range p.want.Replications {
		e := &p.want.Replications[i]
		p.try(tx, e.Source, p.replicationStep(e))
	}
	p.planGrants(tx)
	if p.mode != Import {
		top := nodeAt(root, p.want.Top())
		unlisted := slices.Concat(p.unlistedNodes(top), p.unlistedOptions(top))
		if p.want.Top().IsRoot() {
			unlisted = slices.Concat(unlisted, p.unlistedSettings(before), p.unlistedSites(before))
		}
		// Grants go last, since the caller's own may be among them.
		for _, s := range append(unlisted, p.unlistedGrants(tx)...) {
			if p.mode == Prune {
				p.tryRemoval(tx, s)
			} else if changes, _ := s(tx); len(changes) > 0 {
				p.outline.Unlisted++
			}
		}
	}
	return p.problems.Err()
}

func isWildcard(path pathname.Path) bool {
	_, name := path.Split()
	return name == namespace.WildcardName
}

// try plans a step for something that the manifest lists, and reports whether it
// changes anything. Steps fail before they touch anything that a later one relies
// on, so the Tx stays good enough for finding more faults.
func (p *planner) try(tx *namespace.Tx, source Source, s step) bool {
	changes, err := s(tx)
	switch {
	case err != nil && p.mode == Import:
		p.outline.Findings = append(p.outline.Findings, Finding{Source: source, Reason: failure.Of(err).Message, LeftOut: true})
	case err != nil:
		p.problems.Add(source, err)
	case len(changes) == 0:
		p.outline.Unchanged++
	default:
		p.steps = append(p.steps, Step{source, s, changes})
		p.outline.Changes += len(changes)
		return true
	}
	return false
}

// tryRemoval is try for something that the manifest lacks.
func (p *planner) tryRemoval(tx *namespace.Tx, s step) {
	unchanged := p.outline.Unchanged
	p.try(tx, Source{}, s)
	p.outline.Unchanged = unchanged
}

func (p *planner) warn(source Source, reasons ...string) {
	for _, reason := range reasons {
		p.outline.Findings = append(p.outline.Findings, Finding{Source: source, Reason: reason})
	}
}

func (p *planner) planShared(tx *namespace.Tx) {
	p.shared = map[fedfs.FSN]*fedfs.Fileset{}
	inside := sync.OnceValue(func() map[fedfs.FSN]int { return p.ns.Targets(p.want.Top()) })
	for _, f := range p.want.Filesets {
		fsn := FilesetFSN(f.Name)
		fileset, err := f.Build()
		if p.problems.Add(f.Source, err); err == nil {
			p.shared[fsn] = fileset
			p.warn(f.Source, edit.Warnings(pathname.Path{}, fileset.FSLs)...)
			// A new one is stored by its first user.
			if tx.Builtin(fsn.UUID) != nil && p.try(tx, f.Source, sharedStep(fsn, fileset)) && !p.want.Top().IsRoot() && inside()[fsn] < tx.References(fsn) {
				p.problems.addf(f.Source, "the fileset %q is shared with a junction outside %q, so it cannot be changed from here", f.Name, p.want.Top())
			}
		}
	}
	for e := range p.want.entries {
		if fsn, _ := e.FSN(); fsn.NSDB.IsBuiltin() && p.shared[fsn] == nil {
			// Kept here, since a step may drop its last user before another adds one.
			if p.shared[fsn] = tx.Builtin(fsn.UUID); p.shared[fsn] == nil {
				p.warn(e.Source, fmt.Sprintf("the built-in NSDB has no FSN %s, so %q leads nowhere", fsn.UUID, e.Path))
			}
		}
	}
}

func (p *planner) planEntry(tx *namespace.Tx, root *namespace.Node, e *Entry, spare uuid.UUID) {
	var own *fedfs.Fileset
	if _, named := e.FSN(); !named {
		own, _ = e.Build() // the manifest has been checked
	}
	s := p.withOptions(p.junctionStep(e, own, spare), e.Source, e.Path, e.Options)
	if p.mode == Import && !e.Options.IsZero() {
		p.warnOfKeptOptions(tx, e)
	}
	if p.try(tx, e.Source, p.afterSweep(tx, nodeAt(root, e.Path), s)) && own != nil {
		p.warn(e.Source, edit.Warnings(e.Path, own.FSLs)...)
	}
}

// afterSweep returns s, which puts something in the place of n. With Prune, n is emptied first. It may be nil.
func (p *planner) afterSweep(tx *namespace.Tx, n *namespace.Node, s step) step {
	if p.mode != Prune || n == nil || !n.IsDirectory() {
		return s
	}
	var sweep []step
	for below := range n.Walk() {
		if below.Link() != "" && p.want.Version < linksVersion {
			return func(tx *namespace.Tx) ([]Change, error) { return p.clearLink(tx, below.Path()) }
		}
		sweep = append(sweep, removalStep(below.Path()))
	}
	slices.Reverse(sweep)
	early := max(0, len(sweep)-maxSwept)
	for _, removal := range sweep[:early] {
		p.tryRemoval(tx, removal)
	}
	return together(append(sweep[early:], s))
}

func nodeAt(n *namespace.Node, path pathname.Path) *namespace.Node {
	for name := range path.All() {
		if n = n.Child(name); n == nil {
			break
		}
	}
	return n
}

// together makes one step of several, so that clients see all or none of them.
func together(steps []step) step {
	return func(tx *namespace.Tx) (all []Change, _ error) {
		for _, s := range steps {
			changes, err := s(tx)
			if err != nil {
				return nil, err
			}
			all = append(all, changes...)
		}
		return all, nil
	}
}

// unlistedNodes returns the steps that remove what the manifest lacks from the tree:
// wildcards first, and each directory after its entries. top may be nil.
func (p *planner) unlistedNodes(top *namespace.Node) []step {
	if top == nil {
		return nil
	}
	wanted, replicated := map[pathname.Path]bool{{}: true}, map[pathname.Path]bool{}
	want := func(path pathname.Path) {
		for ; !wanted[path]; path, _ = path.Split() {
			wanted[path] = true
		}
	}
	for _, name := range p.want.Domains {
		if path, err := domainRootPath(name); err == nil {
			want(path)
		}
	}
	for _, path := range p.want.allDirectories() {
		want(path)
	}
	for i := range p.want.Junctions {
		want(p.want.Junctions[i].Path)
	}
	for _, l := range p.want.Links {
		want(l.Path)
	}
	if p.want.Version < linksVersion && p.ns.Summary().Links > 0 {
		for n := range top.AndBelow() {
			if n.Link() != "" {
				want(n.Path())
			}
		}
	}
	for _, e := range p.want.Replications {
		want(e.Path)
		replicated[e.Path] = true
	}
	var first, rest []step
	visit := func(n *namespace.Node) {
		switch path := n.Path(); {
		case !wanted[path] && n.IsWildcard():
			first = append(first, removalStep(path))
		case !wanted[path]:
			rest = append(rest, removalStep(path))
		case !n.IsJunction() && n.FilesetRoot() == n && !replicated[path]:
			first = append(first, unreplicateStep(path))
		}
	}
	if top.IsDirectory() {
		want(top.Path())
	}
	visit(top)
	for n := range top.Walk() {
		visit(n)
	}
	slices.Reverse(rest)
	return append(first, rest...)
}

// isGone reports whether err says that the namespace has nothing at a path.
func isGone(err error) bool {
	return errors.Is(err, namespace.ErrNotFound) || errors.Is(err, namespace.ErrNotLocal) || errors.Is(err, namespace.ErrThroughLink)
}
