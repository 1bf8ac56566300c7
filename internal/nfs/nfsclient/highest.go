package nfsclient

import (
	"context"
	"errors"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
)

// DialHighest is Dial with the highest minor version up to opts.Minor that the
// server has, as mount.nfs chooses it.
func DialHighest(ctx context.Context, address string, opts Options) (*Client, error) {
	for ; ; opts.Minor-- {
		c, err := Dial(ctx, address, opts)
		if opts.Minor == 0 || !errors.Is(err, nfsproto.ErrMinorVersMismatch) {
			return c, err
		}
	}
}

// Minor returns the minor version in use.
func (c *Client) Minor() uint32 { return c.minor }
