package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"

	"github.com/fedgate/fedgate/adminrpc"
	"github.com/fedgate/fedgate/internal/client/domainroot"
	"github.com/fedgate/fedgate/internal/client/lookup"
	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
)

// The codes that only a command has, and not the API.
const (
	codeUsage failure.Code = "usage"
	// codeFault says that the command did its work, and its result has something amiss.
	codeFault failure.Code = "fault"
)

// document is the one thing that a command prints with --json. It is ended only when the
// command has, so that a failure can be part of it.
type document struct {
	result json.RawMessage
	// open says that an array has been begun on standard output.
	open bool
	// change goes into a result that does not itself say whether anything changed.
	change *manage.Result
}

// changed notes what a command did that has no result from the gateway to show.
func (a *app) changed(changed bool) {
	a.document.change = cmp.Or(a.document.change, &manage.Result{})
	a.document.change.Changed = a.document.change.Changed || changed
}

func marshal[T any](value T) (json.RawMessage, error) {
	var b bytes.Buffer
	e := json.NewEncoder(&b)
	e.SetEscapeHTML(false)
	err := e.Encode(value)
	return bytes.TrimSpace(b.Bytes()), err
}

// end prints the document, or what is left of it. failed may be nil.
func (d *document) end(w io.Writer, failed *failure.Error) error {
	type wrapped struct {
		Error *failure.Error `json:"error,omitempty"`
	}
	problem, err := marshal(wrapped{failed})
	text := d.result
	switch {
	case err != nil:
		return err
	case d.open:
		if failed != nil {
			_, err = fmt.Fprintf(w, ",\n  %s", problem)
		}
		_, lost := io.WriteString(w, "\n]\n")
		return cmp.Or(err, lost)
	case len(text) == 0:
		text = json.RawMessage("{}")
		fallthrough
	case text[0] == '{':
		if text, err = d.withOutcome(text, failed, problem); err != nil {
			return err
		}
	case failed != nil && failed.Code != codeFault: // a fault is told by the items that have it
		text = extend(text, problem)
	}
	var b bytes.Buffer
	if err := json.Indent(&b, append(text, '\n'), "", "  "); err != nil {
		return err
	}
	_, err = b.WriteTo(w)
	return err
}

// withOutcome adds to an object the change and the failure, unless it has their keys.
func (d *document) withOutcome(object json.RawMessage, failed *failure.Error, problem json.RawMessage) (json.RawMessage, error) {
	var has struct{ Changed, Error json.RawMessage }
	if d.change == nil && failed == nil {
		return object, nil
	} else if err := json.Unmarshal(object, &has); err != nil {
		return nil, err
	}
	if d.change != nil && has.Changed == nil {
		change, err := marshal(d.change)
		if err != nil {
			return nil, err
		}
		object = extend(object, change[1:len(change)-1])
	}
	if failed != nil && has.Error == nil {
		object = extend(object, problem[1:len(problem)-1])
	} else if failed != nil && has.Error[0] == '"' {
		object = extend(object, fmt.Appendf(nil, `"error_code":%q`, failed.Code))
	}
	return object, nil
}

// extend puts members at the end of a compact object or array.
func extend(value, members []byte) []byte {
	last := len(value) - 1
	if last > 1 {
		members = slices.Concat([]byte(","), members)
	}
	return slices.Concat(value[:last], members, value[last:])
}

// faultIf marks an item of a check's result.
func faultIf(bad bool) failure.Code { return map[bool]failure.Code{true: codeFault}[bad] }

// codeOf sorts a command's error. failure.Of knows the gateway's own; the others come from the servers that commands call.
func (a *app) codeOf(err error) failure.Code {
	if explained, ok := errors.AsType[*failure.Error](err); ok {
		return explained.Code
	}
	for _, known := range []struct {
		code   failure.Code
		causes []error
	}{
		{failure.NotFound, []error{lookup.ErrMissing, domainroot.ErrNoRoot, nfsproto.ErrNoEnt, adminrpc.ErrNotJunction, adminrpc.ErrNoFSN, adminrpc.ErrNoFSL, adminrpc.ErrNSDBParams}},
		{failure.Exists, []error{adminrpc.ErrExist}},
		{failure.Forbidden, []error{adminrpc.ErrAccess, adminrpc.ErrPerm, nfsproto.ErrPerm, nfsproto.ErrWrongSec}},
		{failure.Unavailable, []error{
			failure.ErrNotRunning, lookup.ErrNoAnswer, domainroot.ErrNoDNS, context.Canceled, io.EOF,
			adminrpc.ErrIO, adminrpc.ErrNoSpace, adminrpc.ErrDelay, adminrpc.ErrNSDBRoute, adminrpc.ErrNSDBDown, adminrpc.ErrNSDBConn,
		}},
	} {
		if slices.ContainsFunc(known.causes, func(cause error) bool { return errors.Is(err, cause) }) {
			return known.code
		}
	}
	_, unreachable := errors.AsType[*net.OpError](err)
	_, unresolved := errors.AsType[*net.DNSError](err)
	switch code := failure.Of(err).Code; {
	case code != failure.Refused:
		return code
	case unreachable, unresolved:
		return failure.Unavailable
	case a.document.result != nil:
		return codeFault
	}
	return failure.Refused
}
