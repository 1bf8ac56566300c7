package gateway

import (
	"context"

	"github.com/fedgate/fedgate/internal/control"
)

func (g *Gateway) startAudit(context.Context) error {
	g.control = control.NewServer(control.ServerConfig{Explain: explainError, Logger: g.log.Named("control")})
	return nil
}
