// Package failure sorts errors into the few kinds that a caller can act on, and adds their remedies.
package failure

import (
	"context"
	"errors"
	"fmt"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/resolver"
)

// Code is the kind of a failure, for programs to act on.
type Code string

// The kinds of failure.
const (
	NotFound    Code = "not_found"
	Exists      Code = "exists"
	Refused     Code = "refused"
	Forbidden   Code = "forbidden"
	Unavailable Code = "unavailable" // the store or an NSDB could not be asked
)

// Error is a failed call.
type Error struct {
	Code    Code   `json:"code"`
	Message string `json:"message"`
}

func (e *Error) Error() string { return e.Message }

// Newf returns a failure whose message is whole: Of adds no remedy to it.
func Newf(code Code, format string, args ...any) *Error {
	return &Error{code, fmt.Sprintf(format, args...)}
}

// ErrNotRunning means that no gateway serves the state directory.
var ErrNotRunning = errors.New("no gateway is running")

// ErrUnreachable means that none of the gateways that were named answers. One may be running all the same.
var ErrUnreachable = errors.New("no gateway answers")

// Of gives an error its code and, where there is one, its remedy.
func Of(err error) *Error {
	for _, known := range []struct {
		cause  error
		code   Code
		remedy string
	}{
		{namespace.ErrForbidden, Forbidden, "; `fedgate grant ls` shows your rights"},
		{namespace.ErrNotFound, NotFound, ""},
		{namespace.ErrExists, Exists, ""},
		{fedfs.ErrNoLocation, NotFound, ""},
		{fedfs.ErrListed, Exists, ""},
		{resolver.ErrExists, Exists, ""},
		{resolver.ErrHasFSLs, Refused, ""},
		{namespace.ErrNotEmpty, Refused, "; `fedgate ls` shows what it holds"},
		{namespace.ErrNotDirectory, Refused, "; remove it with `fedgate junction rm`"},
		{namespace.ErrUnknownNSDB, NotFound, "; `fedgate nsdb add` records them"},
		{ErrUnreachable, Unavailable, ""},
		{store.ErrNoSpace, Unavailable, "; nothing was changed"},
		{store.ErrUnavailable, Unavailable, "; once that is mended, check whether the change was made"},
		{store.ErrDamaged, Unavailable, "; do not stop the gateway: " + store.DamageRemedy},
		{store.ErrDisputed, Unavailable, ""},
	} {
		if errors.Is(err, known.cause) {
			return &Error{Code: known.code, Message: err.Error() + known.remedy}
		}
	}
	code := Refused
	if explained, ok := errors.AsType[*Error](err); ok {
		code = explained.Code
	} else if resolver.IsDenial(err) {
		code = NotFound
	} else if _, ok := errors.AsType[*resolver.Error](err); ok || errors.Is(err, context.DeadlineExceeded) {
		code = Unavailable
	}
	return &Error{Code: code, Message: err.Error()}
}

// ChangedNothing reports whether a failed call to the gateway is sure to have had no effect.
func ChangedNothing(err error) bool {
	refusal, ok := errors.AsType[*Error](err)
	return ok && refusal.Code != Unavailable || errors.Is(err, ErrNotRunning) || errors.Is(err, ErrUnreachable)
}
