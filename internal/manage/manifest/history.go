package manifest

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/fedgate/fedgate/internal/namespace"
)

// Describe returns the changes that one commit made. With keep, it gives only those of the entries that keep accepts.
func Describe(d namespace.Differences, keep func(namespace.Difference) bool) (changes []Change) {
	if keep == nil {
		changes = describeSettings(d.Before, d.After)
	}
	for _, e := range d.Entries {
		if keep == nil || keep(e) {
			changes = append(changes, describeEntry(e)...)
		}
	}
	for _, a := range d.Access {
		if a.Token && keep == nil {
			changes = append(changes, changeOf(TokenObject, a.Name, a.Before, a.After)...)
		} else if !a.Token && (keep == nil || keep(namespace.Difference{Path: a.Path})) {
			changes = append(changes, changeOf(GrantObject, grantLabel(a.Name, a.Path), a.Before, a.After)...)
		}
	}
	return changes
}

// Reversed returns the change that takes c back.
func (c Change) Reversed() Change {
	c.Action = map[Action]Action{Added: Removed, Changed: Changed, Removed: Added, Moved: Moved}[c.Action]
	if c.Old, c.New = c.New, c.Old; c.Action == Moved {
		c.Name = c.New
	}
	return c
}

func describeEntry(e namespace.Difference) (changes []Change) {
	name, none := e.Path.String(), &namespace.Object{}
	before, after := cmp.Or(e.Before, none), cmp.Or(e.After, none)
	differ := func(kind ObjectKind, name, from, to string) {
		if from != to {
			changes = append(changes, changeOf(kind, name, from, to)...)
		}
	}
	from, to := describeObject(before), describeObject(after)
	switch {
	case e.From != nil:
		changes = []Change{{Action: Moved, Kind: kindOf(after.Stat), Name: name, Old: e.From.String(), New: name}}
	case before.Link != "" && after.Link != "", before.Link != "" && e.After == nil, after.Link != "" && e.Before == nil:
		differ(LinkObject, name, before.Link, after.Link)
	case before.Link != "" || after.Link != "": // one kind has made way for another
		return append(describeEntry(namespace.Difference{Path: e.Path, Before: e.Before}), describeEntry(namespace.Difference{Path: e.Path, After: e.After})...)
	case before.Shared && e.Path.IsRoot():
		differ(FilesetObject, before.FSN.UUID.String(), from, to)
	case before.Junction || after.Junction:
		switch {
		case e.Before != nil && !before.Junction:
			from = wasDirectory
		case e.After != nil && !after.Junction:
			to = wasDirectory
		case from == to && before.FSN != after.FSN:
			from, to = fmt.Sprintf("%s (FSN %s)", from, before.FSN.UUID), fmt.Sprintf("%s (FSN %s)", to, after.FSN.UUID)
		}
		differ(JunctionObject, name, from, to)
	default:
		kind, bare := DirectoryObject, name
		if isDomainRoot(e.Path) {
			kind = DomainObject
			_, bare = e.Path.Split()
		}
		if e.Before == nil {
			changes = bareChange(Added, kind, bare)
		} else if e.After == nil {
			changes = bareChange(Removed, kind, bare)
		}
		differ(ReplicationObject, name, from, to)
	}
	differ(OptionsObject, name, before.Options, after.Options)
	return changes
}

func kindOf(s namespace.Stat) ObjectKind {
	if s.Junction {
		return JunctionObject
	} else if s.Link != "" {
		return LinkObject
	}
	return DirectoryObject
}

func describeObject(o *namespace.Object) string {
	switch {
	case o.Fileset != nil:
		return ContentsOf(o.Fileset).Describe()
	case o.FSN.NSDB.IsZero():
		return ""
	}
	return "FSN " + o.FSN.String()
}

func describeSettings(before, after *namespace.Settings) (changes []Change) {
	old, now := settingsByName(before), settingsByName(after)
	all := maps.Clone(old)
	maps.Copy(all, now)
	for _, c := range slices.SortedFunc(maps.Keys(all), func(a, b Change) int { return cmp.Or(cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Name, b.Name)) }) {
		_, was := old[c]
		_, is := now[c]
		switch c.Old, c.New, c.Action = old[c], now[c], Changed; {
		case !was:
			c.Action = Added
		case !is:
			c.Action = Removed
		case c.Old == c.New:
			continue
		}
		changes = append(changes, c)
	}
	return changes
}

// settingsByName describes each setting, under a Change that has only its kind and name.
func settingsByName(s *namespace.Settings) map[Change]string {
	all := map[Change]string{}
	for name, params := range s.NSDBs {
		all[Change{Kind: NSDBObject, Name: name.String()}] = describeNSDB(params)
	}
	for host := range s.Drained {
		all[Change{Kind: DrainObject, Name: host}] = ""
	}
	for name, site := range s.Sites {
		all[Change{Kind: SiteObject, Name: name}] = fmt.Sprint(site.Prefixes)
		for other, cost := range site.Costs {
			all[Change{Kind: CostObject, Name: min(name, other) + " " + max(name, other)}] = fmt.Sprint(cost)
		}
	}
	return all
}
