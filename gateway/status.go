package gateway

import (
	"context"
	"os"

	"github.com/fedgate/fedgate/internal/control"
	"github.com/fedgate/fedgate/internal/version"
)

func (g *Gateway) status(context.Context, control.None) (control.Status, error) {
	summary, stats := g.ns.Summary(), g.nfs.Stats()
	status := control.Status{
		Version:     version.String(),
		PID:         os.Getpid(),
		Started:     g.started,
		State:       g.cfg.State,
		Namespace:   summary.ID,
		Directories: summary.Directories,
		Junctions:   summary.Junctions,
		Connections: stats.Connections,
		Clients:     stats.Clients,
		Sessions:    stats.Sessions,
	}
	for _, e := range g.endpoints {
		switch e.service {
		case nfsService:
			status.NFS = append(status.NFS, e.addr.String())
		case adminService:
			status.Admin = e.addr.String()
		case httpService:
			status.HTTP = e.addr.String()
		}
	}
	return status, nil
}
