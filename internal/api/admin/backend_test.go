package admin

import (
	"errors"
	"fmt"
	"testing"

	"github.com/fedgate/fedgate/adminrpc"
	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/resolver"
)

// Package e2e provokes the other statuses from real parts.
func TestAdminStatusOfRareFailures(t *testing.T) {
	for cause, want := range map[error]string{
		store.ErrUnavailable:                          "FEDFS_ERR_DELAY",
		store.ErrNoSpace:                              "FEDFS_ERR_NOSPC",
		store.ErrDamaged:                              "FEDFS_ERR_IO",
		&resolver.Error{Status: resolver.ErrRoute}:    "FEDFS_ERR_NSDB_ROUTE",
		&resolver.Error{Status: resolver.ErrFault}:    "FEDFS_ERR_NSDB_FAULT",
		&resolver.Error{Status: resolver.ErrNoParams}: "FEDFS_ERR_NSDB_PARAMS",
	} {
		got, ok := errors.AsType[*adminrpc.Error](withStatus(fmt.Errorf("wrapped: %w", cause)))
		if !ok || got.Status.Name() != want {
			t.Errorf("%v: got %v, want %s", cause, got, want)
		}
	}
}
