package gateway

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/resolver"
)

// changeTimeout bounds the wait for the store, so that a change fails promptly
// when the store cannot be reached.
const changeTimeout = 10 * time.Second

// startControl opens the control socket. It comes last, when every part has added
// its routes, so a gateway that answers there is ready.
func (g *Gateway) startControl(context.Context) error {
	g.routeDirectories()
	g.routeJunctions()
	g.routeLocations()
	g.routeNSDBs()
	g.routeSites()
	g.routeDomains()
	g.routeManifest()
	g.routeBackup()
	g.routeDoctor()
	control.Handle(g.control, control.GetStatus, g.status)

	l, err := control.Listen(g.cfg.State)
	if err != nil {
		return fmt.Errorf("control socket: %w", err)
	}
	g.onShutdown(g.control.Shutdown)
	g.background("serving the control socket", func() error { return g.control.Serve(l) })
	return nil
}

// update makes one change to the namespace.
func (g *Gateway) update(ctx context.Context, plan func(*namespace.Tx) error) error {
	ctx, cancel := context.WithTimeout(ctx, changeTimeout)
	defer cancel()
	return g.ns.Update(ctx, plan)
}

// explainError gives an error its code and, where there is one, its remedy.
func explainError(err error) *control.Error {
	for _, known := range []struct {
		cause  error
		code   control.Code
		remedy string
	}{
		{namespace.ErrNotFound, control.NotFound, ""},
		{namespace.ErrExists, control.Exists, ""},
		{namespace.ErrNotEmpty, control.Refused, "; `fedgate ls` shows what it holds"},
		{namespace.ErrNotDirectory, control.Refused, "; remove it with `fedgate junction rm`"},
		{namespace.ErrUnknownNSDB, control.NotFound, "; `fedgate nsdb add` records them"},
		{store.ErrNoSpace, control.Unavailable, "; nothing was changed"},
		{store.ErrUnavailable, control.Unavailable, "; once that is mended, check whether the change was made"},
		{store.ErrDamaged, control.Unavailable, "; restore a backup"},
	} {
		if errors.Is(err, known.cause) {
			return &control.Error{Code: known.code, Message: err.Error() + known.remedy}
		}
	}
	code := control.Refused
	if explained, ok := errors.AsType[*control.Error](err); ok {
		code = explained.Code
	} else if resolver.IsDenial(err) {
		code = control.NotFound
	} else if _, ok := errors.AsType[*resolver.Error](err); ok || errors.Is(err, context.DeadlineExceeded) {
		code = control.Unavailable
	}
	return &control.Error{Code: code, Message: err.Error()}
}
