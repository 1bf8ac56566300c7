package gateway

import (
	"context"
	"os"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/version"
)

func (g *Gateway) status(ctx context.Context, _ control.None) (control.Status, error) {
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
		Group:       g.groupStatus(ctx),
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

func (g *Gateway) groupStatus(ctx context.Context) *control.Group {
	standing, ok := g.groupStanding()
	if !ok {
		return nil
	}
	status := &control.Group{
		Name: g.group.name, Prefix: g.cfg.EtcdPrefix, Gateways: []control.GroupGateway{},
		State: string(standing.State), Since: standing.Since, Member: standing.Member, Changes: standing.Changes,
	}
	problem := standing.Problem
	if problem == nil {
		gateways, err := g.group.store.Group(ctx)
		for _, gateway := range gateways {
			status.Gateways = append(status.Gateways, control.GroupGateway(gateway))
		}
		problem = err
	}
	if problem != nil {
		status.Problem = problem.Error()
	}
	if standing.CopyProblem != nil {
		status.CopyProblem = standing.CopyProblem.Error()
	}
	return status
}
