package health

import (
	"context"
	"errors"
	"net/netip"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/nfs/nfsclient"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
)

// probesPerHandshake spares Linux nfsd, which starts a process and logs a line for each.
const probesPerHandshake = 10

// Handshake returns nil if a server can start TLS.
func Handshake(ctx context.Context, at netip.AddrPort) error {
	switch err := nfsclient.Handshake(ctx, at.String()); {
	case err == nil:
		return nil
	case errors.Is(err, oncrpc.ErrNoTLS):
		return errors.New("does not offer TLS")
	case errors.Is(err, oncrpc.ErrHandshake):
		return errors.New("offers TLS, but completes no handshake")
	default:
		return explain(err, 4, at)
	}
}

// ExpectTLS has every server probed for TLS from now on, and not only those whose Ways say so.
func (p *Prober) ExpectTLS() { p.allTLS.Store(true) }

// FailsTLS reports whether s is down for clients that use TLS. It allocates nothing and takes no lock.
func (p *Prober) FailsTLS(s fedfs.Server) bool {
	w := p.find(s)
	return w != nil && w.status.Load().NoTLS != ""
}

// tlsWatch is the probing of one server's TLS.
type tlsWatch struct {
	damper
	proven bool
	wait   int // probes until the next handshake
}

// followTLS comes after a probe that the server answered.
func (p *Prober) followTLS(ctx context.Context, w *watch) {
	t, next := &w.tls, *w.status.Load()
	if !p.allTLS.Load() && Ways(w.ways.Load())&WithTLS == 0 {
		*t, next.NoTLS = tlsWatch{}, ""
	} else if t.wait--; t.wait <= 0 {
		err := p.cfg.Handshake(ctx, next.Server)
		if ctx.Err() != nil || errors.Is(err, ErrNotAsked) {
			return
		}
		next.NoTLS = t.weigh(next.NoTLS, err)
	}
	if was := w.status.Load().NoTLS; was != next.NoTLS {
		p.log.Warn("a file server's TLS has changed", zap.Stringer("server", next.Server), zap.String("was", was), zap.String("failure", next.NoTLS))
		p.setStatus(w, &next)
		p.generation.Add(1)
	}
}

// weigh returns why TLS is down after a handshake, if it is.
func (t *tlsWatch) weigh(reason string, err error) string {
	if !t.proven {
		t.proven, t.down = true, err != nil
	}
	if err == nil {
		t.answered()
	} else {
		t.failed()
		reason = err.Error()
	}
	if t.down == (err != nil) { // or else the verdict is in doubt
		t.wait = probesPerHandshake
	}
	if !t.down {
		return ""
	}
	return reason
}
