package nfsclient

import (
	"context"
	"errors"
	"fmt"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

const pageBytes = 32 << 10

// ErrTooManyEntries means that a directory has more entries than the caller allowed.
var ErrTooManyEntries = errors.New("too many entries")

// List returns the names in a present directory, which must have at most limit.
func (c *Client) List(ctx context.Context, dir pathname.Path, limit int) ([]string, error) {
	handles, err := c.walk(ctx, dir.Components())
	var l listing
	for err == nil && !l.eof {
		before := len(l.names)
		err = c.do(ctx, putHandle(handles[len(handles)-1]), operation{nfsproto.OpReadDir, l.encodeArgs, l.decodePage})
		switch {
		case err != nil:
		case len(l.names) > limit:
			err = ErrTooManyEntries
		case len(l.names) == before && !l.eof:
			err = fmt.Errorf("%w: READDIR makes no progress", ErrBadReply)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("listing %q: %w", dir, err)
	}
	return l.names, nil
}

// listing is a series of READDIRs (RFC 7530 16.24).
type listing struct {
	names    []string
	cookie   uint64
	verifier [8]byte
	eof      bool
}

func (l *listing) encodeArgs(e *xdr.Encoder) {
	e.Uint64(l.cookie)
	e.Fixed(l.verifier[:])
	e.Uint32(pageBytes)
	e.Uint32(pageBytes)
	// Without it, one junction would fail the whole listing (RFC 7530 8.3.2).
	nfsproto.BitmapOf(nfsproto.AttrRdattrError).Encode(e)
}

func (l *listing) decodePage(d *xdr.Decoder) {
	copy(l.verifier[:], d.Fixed(len(l.verifier)))
	for d.Bool() {
		l.cookie = d.Uint64()
		l.names = append(l.names, d.Text(pathname.MaxName))
		nfsproto.DecodeBitmap(d)
		d.Opaque(nfsproto.OpaqueLimit)
	}
	l.eof = d.Bool()
}
