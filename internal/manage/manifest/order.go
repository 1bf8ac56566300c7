package manifest

import (
	"bytes"
	"slices"
	"strings"

	"github.com/google/uuid"
)

// A store keeps entries in the order of their names, and filesets in that of their UUIDs. A commit
// of neighbours rewrites a few pages, and any other rewrites two for each junction. So a large plan
// goes by name, and its UUIDs rise with the names, which later work on those junctions gains by too.

// fewEntries keep the order of their file, in which people read the changes.
const fewEntries = 1000

func inStoredOrder(entries []Entry) []*Entry {
	type named struct {
		path  string
		entry *Entry
	}
	all := make([]named, len(entries))
	for i := range entries {
		all[i] = named{entries[i].Path.String(), &entries[i]}
	}
	if len(all) > fewEntries {
		slices.SortFunc(all, func(a, b named) int { return strings.Compare(a.path, b.path) })
	}
	ordered := make([]*Entry, len(all))
	for i := range all {
		ordered[i] = all[i].entry
	}
	return ordered
}

// ascendingUUIDs returns n of version 4, as RFC 7532 2.12 asks.
func ascendingUUIDs(n int) []uuid.UUID {
	ids := make([]uuid.UUID, n)
	for i := range ids {
		ids[i] = uuid.New()
	}
	slices.SortFunc(ids, func(a, b uuid.UUID) int { return bytes.Compare(a[:], b[:]) })
	return ids
}
