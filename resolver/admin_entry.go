package resolver

import (
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/resolver/internal/ldapconn"
)

func one(name, value string) ldapconn.Attribute {
	return ldapconn.Attribute{Name: name, Values: []string{value}}
}

// attributesOf returns one attribute for each binding, then the annotations, then the descriptions.
func attributesOf(bindings []binding, notes *Notes) (list []ldapconn.Attribute) {
	for _, b := range bindings {
		list = append(list, one(b.name, b.String()))
	}
	annotations, descriptions := ldapconn.Attribute{Name: attrAnnotation}, ldapconn.Attribute{Name: attrDescr}
	if notes != nil {
		for _, a := range notes.Annotations {
			annotations.Values = append(annotations.Values, a.String())
		}
		descriptions.Values = slices.Clone(notes.Descriptions)
	}
	return append(list, annotations, descriptions)
}

// fsnAttributes returns the entry of RFC 7532 5.1.1.1.
func fsnAttributes(id uuid.UUID, fileset *Fileset) []ldapconn.Attribute {
	identity := []ldapconn.Attribute{one(attrClass, classFSN), one(attrFSN, id.String())}
	return append(identity, attributesOf(bindFSN(fileset), fileset.Notes)...)
}

// fslAttributes returns the entry of RFC 7532 5.1.3.1.
func fslAttributes(fsn uuid.UUID, fsl *FSL) []ldapconn.Attribute {
	identity := []ldapconn.Attribute{one(attrClass, classNFSFSL), one(attrFSL, fsl.UUID.String()), one(attrFSN, fsn.String())}
	return append(identity, attributesOf(bindFSL(fsl), fsl.Notes)...)
}

// edit reads e into the bindings and notes, calls change, and returns the attributes
// to replace: those that changed, and those that could not be read. What another
// administrator does to the rest meanwhile is not undone.
func edit(e ldapconn.Entry, bindings []binding, notes **Notes, change func() error) ([]ldapconn.Attribute, error) {
	var unreadable []string
	for _, b := range bindings {
		if readFields(e, b) != nil {
			unreadable = append(unreadable, b.name)
		}
	}
	*notes = readNotes(e, new(skips))
	before := attributesOf(bindings, *notes)
	if err := change(); err != nil {
		return nil, err
	}
	var changes []ldapconn.Attribute
	for i, a := range attributesOf(bindings, *notes) {
		if slices.Equal(a.Values, before[i].Values) && !slices.Contains(unreadable, a.Name) {
			continue
		}
		if a.Name == attrAnnotation {
			// change never saw the malformed ones, so it did not ask for their removal.
			for _, text := range e.Values(attrAnnotation) {
				if _, err := fedfs.ParseAnnotation(text); err != nil {
					a.Values = append(a.Values, text)
				}
			}
		}
		changes = append(changes, a)
	}
	return changes, nil
}

func checkCount(fsls int) error {
	if fsls > fedfs.MaxFSLs {
		return fmt.Errorf("%w: an FSN may have at most %d FSLs", ErrInvalid, fedfs.MaxFSLs)
	}
	return nil
}

func checkFSL(fsl FSL) error {
	if fsl.Location.Server.IsZero() {
		return fmt.Errorf("%w: an FSL needs a location", ErrInvalid)
	}
	return checkNotes(fsl.Notes)
}

func checkNotes(notes *Notes) error {
	for _, a := range attributesOf(nil, notes) {
		for _, text := range a.Values {
			if text == "" || !utf8.ValidString(text) || strings.Contains(text, "\x00") {
				return fmt.Errorf("%w: %s %.80q must be UTF-8 text, not empty and without NUL", ErrInvalid, a.Name, text)
			}
		}
	}
	return nil
}
