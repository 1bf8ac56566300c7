package fedfs

import (
	"errors"
	"fmt"
	"slices"
)

// ErrNoLocation marks a location that a fileset does not have.
var ErrNoLocation = errors.New("does not exist")

// ErrListed marks a location that a fileset has already.
var ErrListed = errors.New("would be listed twice")

// LocationEdit is a change to one location of a junction, whichever kind of NSDB
// holds it. Its methods leave their argument alone. They return the FSLs after the
// change, and the one that it concerns.
type LocationEdit struct {
	Location Location `json:"location"`
	// Spread makes a new location the equal of the last, where it would come after it.
	Spread bool    `json:"spread,omitempty"`
	Edit   FSLEdit `json:"edit,omitzero"`
}

// Add appends the location as AppendWritable does, and then edits its fields.
func (e LocationEdit) Add(fsls []FSL) ([]FSL, FSL, error) {
	if slices.ContainsFunc(fsls, func(fsl FSL) bool { return fsl.Location == e.Location }) {
		return nil, FSL{}, fmt.Errorf("%q %w", e.Location, ErrListed)
	}
	fsls, err := AppendWritable(fsls, []Location{e.Location}, e.Spread)
	if err != nil {
		return nil, FSL{}, err
	}
	return e.Set(fsls)
}

// Set edits the location's fields.
func (e LocationEdit) Set(fsls []FSL) ([]FSL, FSL, error) {
	i, err := FindLocation(fsls, e.Location)
	if err != nil {
		return nil, FSL{}, err
	}
	fsls = slices.Clone(fsls)
	fsls[i], err = e.Edit.Apply(fsls[i])
	return fsls, fsls[i], err
}

// Remove takes the location out, unless it is the last.
func (e LocationEdit) Remove(fsls []FSL) ([]FSL, FSL, error) {
	i, err := FindLocation(fsls, e.Location)
	switch {
	case err != nil:
		return nil, FSL{}, err
	case len(fsls) == 1:
		return nil, FSL{}, fmt.Errorf("%q is the last location; add another first, or use `fedgate junction rm`", e.Location)
	}
	return slices.Concat(fsls[:i], fsls[i+1:]), fsls[i], nil
}

// FindLocation returns the index of the one FSL that has the location.
func FindLocation(fsls []FSL, location Location) (int, error) {
	matches := func(fsl FSL) bool { return fsl.Location == location }
	i := slices.IndexFunc(fsls, matches)
	if i < 0 {
		return 0, fmt.Errorf("location %q %w in the fileset", location, ErrNoLocation)
	}
	if j := slices.IndexFunc(fsls[i+1:], matches); j >= 0 {
		return 0, fmt.Errorf("the FSLs %s and %s both have the location %q; give `fedgate fsl` the UUID of one",
			fsls[i].UUID, fsls[i+1+j].UUID, location)
	}
	return i, nil
}

// LostWrites warns if an edit has removed the last writable location. It takes the results of a LocationEdit's method.
func LostWrites(after []FSL, concerned FSL) (warnings []string) {
	if !concerned.Writable || slices.ContainsFunc(after, func(fsl FSL) bool { return fsl.Writable }) {
		return nil
	}
	return []string{"only read-only locations are left; if one is to take writes, run `fedgate location set PATH LOCATION --writable`"}
}
