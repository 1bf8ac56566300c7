package nfsclient

import (
	"context"
	"errors"
	"fmt"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/rpcsecgss"
)

// ErrNoLogin marks a refusal after which Options.Fallback was of no use.
var ErrNoLogin = errors.New("Kerberos failed") //nolint:staticcheck // a name

// WantsOtherFlavor reports whether a server refused a call for its kind of credentials.
func WantsOtherFlavor(err error) bool {
	return errors.Is(err, nfsproto.ErrWrongSec) || errors.Is(err, oncrpc.AuthTooWeak)
}

// fallback is Kerberos beside a connection's own flavour. Each protection has a context of its own,
// since libtirpc's servers keep to the one that a context was made with.
type fallback struct {
	rpc      *oncrpc.Client
	cfg      rpcsecgss.ClientConfig
	contexts map[oncrpc.Protection]*rpcsecgss.Client
	err      error // why there can be no context
}

// negotiate runs try with one flavour after another until the server takes it. That one stays
// in use. A failure of Kerberos is kept as text, so that nobody takes the KDC's for the server's.
func (c *Client) negotiate(ctx context.Context, try func() error) error {
	err, f, refused := try(), c.fallback, c.rpc
	if f == nil || !WantsOtherFlavor(err) {
		return err
	}
	if refused != caller(f.rpc) {
		c.rpc = f.rpc
		err = try()
	}
	for _, protection := range []oncrpc.Protection{oncrpc.Integrity, oncrpc.Privacy, oncrpc.Unprotected} {
		if !WantsOtherFlavor(err) {
			break
		}
		secure := f.context(ctx, protection)
		if secure == nil {
			return fmt.Errorf("%w, and %w: %s", err, ErrNoLogin, f.err.Error())
		} else if refused != caller(secure) {
			c.rpc = secure
			err = try()
		}
	}
	return err
}

func (f *fallback) context(ctx context.Context, protection oncrpc.Protection) *rpcsecgss.Client {
	if f.contexts[protection] == nil && f.err == nil {
		f.cfg.Protection = protection
		if secure, err := rpcsecgss.NewClient(ctx, f.rpc, f.cfg); err != nil {
			f.err = err
		} else {
			f.contexts[protection] = secure
		}
	}
	return f.contexts[protection]
}
