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

// only returns the value of an attribute that must have exactly one.
func only(e ldapconn.Entry, name string) (string, error) {
	values := e.Values(name)
	if len(values) != 1 {
		return "", fmt.Errorf("%s has %d values, and needs one", name, len(values))
	}
	return values[0], nil
}

func hasClass(e ldapconn.Entry, class string) bool {
	return slices.ContainsFunc(e.Values(attrClass), func(c string) bool { return strings.EqualFold(c, class) })
}

// Skip is something in an NSDB that was left out of an answer.
type Skip struct {
	DN    string `json:"dn"`
	Cause string `json:"cause"`
}

// maxSkips bounds what one answer remembers and logs.
const maxSkips = 32

// skips collects what the reading of entries leaves out.
type skips []Skip

func (s *skips) add(dn string, cause error) {
	if len(*s) < maxSkips {
		*s = append(*s, Skip{dn, cause.Error()})
	}
}

// readNotes ignores a malformed annotation, as RFC 7532 4.2.1.6 says.
func readNotes(e ldapconn.Entry, skipped *skips) *Notes {
	var notes Notes
	for _, text := range e.Values(attrAnnotation) {
		if a, err := fedfs.ParseAnnotation(text); err != nil {
			skipped.add(e.DN, err)
		} else {
			notes.Annotations = append(notes.Annotations, a)
		}
	}
	for _, text := range e.Values(attrDescr) {
		if utf8.ValidString(text) {
			notes.Descriptions = append(notes.Descriptions, text)
		} else {
			skipped.add(e.DN, fmt.Errorf("description %.80q is not UTF-8", text))
		}
	}
	if notes.Annotations == nil && notes.Descriptions == nil {
		return nil
	}
	return &notes
}

// binding ties an attribute to the Go value that holds it.
type binding struct {
	name string
	field
}

// bindFSN and bindFSL list the single-valued attributes that may change.
func bindFSN(fileset *Fileset) []binding { return []binding{{attrTTL, number[uint32]{&fileset.TTL}}} }

func bindFSL(fsl *FSL) []binding {
	bindings := append(make([]binding, 0, len(attributes)), binding{attrURI, uri{&fsl.Location}})
	for _, a := range attributes {
		if a.field != nil {
			bindings = append(bindings, binding{a.name, a.field(&fsl.Info)})
		}
	}
	return bindings
}

func readFields(e ldapconn.Entry, bindings ...binding) error {
	for _, b := range bindings {
		text, err := only(e, b.name)
		if err != nil {
			return err
		}
		if err := b.parse(text); err != nil {
			return fmt.Errorf("%s: %w", b.name, err)
		}
	}
	return nil
}

func readUUID(e ldapconn.Entry, name string) (id uuid.UUID, err error) {
	err = readFields(e, binding{name, identifier{&id}})
	return id, err
}

// readFSN returns the fileset of an FSN entry, without the FSLs.
func readFSN(e ldapconn.Entry, skipped *skips) (*Fileset, error) {
	fileset := &Fileset{Notes: readNotes(e, skipped)}
	return fileset, readFields(e, bindFSN(fileset)...)
}

// readFSL reads an NFS FSL entry that was found under the given FSN.
func readFSL(e ldapconn.Entry, fsn uuid.UUID, skipped *skips) (fsl FSL, err error) {
	parent, err := readUUID(e, attrFSN)
	if err != nil {
		return fsl, err
	}
	if parent != fsn {
		return fsl, fmt.Errorf("%s names another fileset, %s", attrFSN, parent)
	}
	if fsl.UUID, err = readUUID(e, attrFSL); err != nil {
		return fsl, err
	}
	if err := readFields(e, bindFSL(&fsl)...); err != nil {
		return fsl, err
	}
	fsl.Notes = readNotes(e, skipped)
	return fsl, nil
}

// isNFSFSL also takes a subclass, since servers need not list an entry's superclasses.
func isNFSFSL(e ldapconn.Entry) bool { return e.Values(attrURI) != nil || hasClass(e, classNFSFSL) }

// fsnDN and fslDN are the forms of RFC 7532 4.2.2.2 and 4.2.2.3. A UUID needs no escaping.
func fsnDN(nce string, fsn uuid.UUID) string { return attrFSN + "=" + fsn.String() + "," + nce }

func fslDN(fsnDN string, fsl uuid.UUID) string { return attrFSL + "=" + fsl.String() + "," + fsnDN }
