package resolver

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/resolver/internal/ldapconn"
)

// field is a Go value that an attribute holds as text (RFC 4517 3.3).
type field interface {
	parse(text string) error
	fmt.Stringer
}

type flag struct{ p *bool }

func (f flag) String() string { return strings.ToUpper(strconv.FormatBool(*f.p)) }

func (f flag) parse(text string) error {
	if *f.p = strings.EqualFold(text, "TRUE"); !*f.p && !strings.EqualFold(text, "FALSE") {
		return errors.New("is neither TRUE nor FALSE")
	}
	return nil
}

type number[T uint8 | int32 | uint32] struct{ p *T }

func (n number[T]) String() string { return strconv.FormatInt(int64(*n.p), 10) }

func (n number[T]) parse(text string) error {
	wide, err := strconv.ParseInt(text, 10, 64)
	if *n.p = T(wide); err != nil || int64(*n.p) != wide {
		return fmt.Errorf("is not a number that fits %T", *n.p)
	}
	return nil
}

type identifier struct{ p *uuid.UUID }

func (i identifier) String() string { return i.p.String() }

func (i identifier) parse(text string) (err error) {
	if *i.p, err = uuid.Parse(text); err != nil {
		return errors.New("is not a UUID")
	}
	return nil
}

// only returns the value of an attribute that must have exactly one.
func only(e ldapconn.Entry, name string) (string, error) {
	values := e.Values(name)
	if len(values) != 1 {
		return "", fmt.Errorf("%s has %d values, and needs one", name, len(values))
	}
	return values[0], nil
}

func readField(e ldapconn.Entry, name string, f field) error {
	text, err := only(e, name)
	if err != nil {
		return err
	}
	if err := f.parse(text); err != nil {
		return fmt.Errorf("%s %.80q %w", name, text, err)
	}
	return nil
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

// readFSN returns the UUID of an FSN entry, and its fileset without the FSLs.
func readFSN(e ldapconn.Entry, skipped *skips) (id uuid.UUID, fileset *Fileset, err error) {
	fileset = &Fileset{Notes: readNotes(e, skipped)}
	if err := readField(e, attrFSN, identifier{&id}); err != nil {
		return id, nil, err
	}
	return id, fileset, readField(e, attrTTL, number[uint32]{&fileset.TTL})
}

// readFSL reads an NFS FSL entry that was found under the given FSN.
func readFSL(e ldapconn.Entry, fsn uuid.UUID, skipped *skips) (fsl FSL, err error) {
	var parent uuid.UUID
	if err := readField(e, attrFSN, identifier{&parent}); err != nil {
		return fsl, err
	}
	if parent != fsn {
		return fsl, fmt.Errorf("%s names another fileset, %s", attrFSN, parent)
	}
	if err := readField(e, attrFSL, identifier{&fsl.UUID}); err != nil {
		return fsl, err
	}
	uri, err := only(e, attrURI)
	if err != nil {
		return fsl, err
	}
	if fsl.Location, err = fedfs.ParseURI(uri); err != nil {
		return fsl, err
	}
	for _, a := range attributes {
		if a.field == nil {
			continue
		}
		if err := readField(e, a.name, a.field(&fsl.Info)); err != nil {
			return fsl, err
		}
	}
	fsl.Notes = readNotes(e, skipped)
	return fsl, nil
}

// fsnDN and fslDN are the forms of RFC 7532 4.2.2.2 and 4.2.2.3. A UUID needs no escaping.
func fsnDN(nce string, fsn uuid.UUID) string { return attrFSN + "=" + fsn.String() + "," + nce }
