package resolver

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/fedfs"
)

// field is a Go value that an attribute holds as text (RFC 4517 3.3).
type field interface {
	// parse leaves the value alone if it fails.
	parse(text string) error
	fmt.Stringer
}

type flag struct{ p *bool }

func (f flag) String() string { return strings.ToUpper(strconv.FormatBool(*f.p)) }

func (f flag) parse(text string) error {
	set := strings.EqualFold(text, "TRUE")
	if !set && !strings.EqualFold(text, "FALSE") {
		return fmt.Errorf("%.80q is neither TRUE nor FALSE", text)
	}
	*f.p = set
	return nil
}

type number[T uint8 | int32 | uint32] struct{ p *T }

func (n number[T]) String() string { return strconv.FormatInt(int64(*n.p), 10) }

func (n number[T]) parse(text string) error {
	wide, err := strconv.ParseInt(text, 10, 64)
	if err != nil || int64(T(wide)) != wide {
		return fmt.Errorf("%.80q is not a number in the range of %T", text, *n.p)
	}
	*n.p = T(wide)
	return nil
}

type identifier struct{ p *uuid.UUID }

func (i identifier) String() string { return i.p.String() }

func (i identifier) parse(text string) error {
	id, err := uuid.Parse(text)
	if err != nil {
		return fmt.Errorf("%.80q is not a UUID", text)
	}
	*i.p = id
	return nil
}

type uri struct{ p *Location }

func (u uri) String() string { return u.p.URI() }

func (u uri) parse(text string) error {
	location, err := fedfs.ParseURI(text)
	if err == nil {
		*u.p = location
	}
	return err
}
