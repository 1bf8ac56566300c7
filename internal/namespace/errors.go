package namespace

import (
	"errors"
	"fmt"

	"github.com/fedgate/fedgate/internal/pathname"
)

// The reasons for refusing a change or a look-up.
var (
	ErrNotFound     = errors.New("does not exist")
	ErrExists       = errors.New("exists already")
	ErrNotLocal     = errors.New("is a junction, and what lies below it is on another server")
	ErrNotJunction  = errors.New("is a directory, not a junction")
	ErrNotDirectory = errors.New("is a junction, not a directory")
	ErrIsLink       = errors.New("is a symbolic link")
	ErrThroughLink  = errors.New("is a symbolic link, which the gateway does not follow")
	ErrNotEmpty     = errors.New("is not empty")
	ErrReserved     = errors.New("is reserved")
	ErrInUse        = errors.New("is in use")
	ErrUnknownNSDB  = errors.New("has no connection parameters on record")
	ErrLimit        = errors.New("over the limit")
)

// The ways in which a store can be unfit.
var (
	ErrNewerFormat = errors.New("the store was written by a newer fedgate")
	ErrOldFormat   = errors.New("needs format 2 of the store, which still has format 1")
	ErrEmpty       = errors.New("the store holds no namespace")
)

// errorAt makes its text only if that is read. A plan meets one for each entry that it adds.
type errorAt struct {
	path pathname.Path
	err  error
}

func (e *errorAt) Error() string { return fmt.Sprintf("%q %v", e.path, e.err) }
func (e *errorAt) Unwrap() error { return e.err }

func pathError(path pathname.Path, err error) error { return &errorAt{path, err} }

// NotJunction says what is at a path in place of a junction. It is an ErrNotJunction.
func NotJunction(path pathname.Path, link string) error {
	if link != "" {
		return fmt.Errorf("%q %w, not a junction%.0w", path, ErrIsLink, ErrNotJunction)
	}
	return pathError(path, ErrNotJunction)
}

// ThroughLink returns ErrThroughLink for the link at path. Its target tells which path to use instead.
func ThroughLink(path pathname.Path, target string) error {
	return fmt.Errorf("%w; it leads to %q", pathError(path, ErrThroughLink), target)
}
