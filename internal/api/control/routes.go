package control

import (
	"context"
	"fmt"

	"github.com/fedgate/fedgate/internal/api/peer"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/observe"
	"github.com/fedgate/fedgate/internal/observe/doctor"
	"github.com/fedgate/fedgate/internal/referral"
)

// The routes. Each is named after its command, and carried out by the method that route gives it.
var (
	Mkdir = Route[manage.PathRequest, manage.Result]{Name: "mkdir", Changes: true, Needs: writeThere}
	Rmdir = Route[manage.PathRequest, manage.Result]{Name: "rmdir", Changes: true, Needs: writeThere}
	List  = Stream[manage.ListRequest, manage.Entry]{Name: "ls", Needs: readThere}

	Rename     = Route[manage.RenameRequest, manage.Result]{Name: "mv", Changes: true, Needs: writeThere}
	Link       = Route[manage.LinkRequest, manage.Result]{Name: "ln", Changes: true, Needs: writeThere}
	PlanRemove = Stream[manage.RemoveRequest, manage.ApplyEvent]{Name: "rm/plan", Needs: writeThere}
	Remove     = Stream[manage.RemoveRequest, manage.ApplyEvent]{Name: "rm", Changes: true, Needs: writeThere}

	AddJunction    = Route[manage.AddJunctionRequest, manage.Result]{Name: "junction/add", Changes: true, Needs: writeThere}
	ShowJunction   = Route[manage.PathRequest, manage.Junction]{Name: "junction/show", Needs: readThere}
	RemoveJunction = Route[manage.PathRequest, manage.Result]{Name: "junction/rm", Changes: true, Needs: writeThere}
	FindJunction   = Route[manage.PathRequest, fedfs.FSN]{Name: "junction/fsn", Needs: readThere}
	CheckJunction  = Route[manage.CheckJunctionRequest, manage.Result]{Name: "junction/check", Needs: writeThere}
	RefreshFSN     = Route[manage.RefreshRequest, manage.Result]{Name: "fsn/refresh", Needs: writeAnywhere}
	AddLocation    = Route[manage.LocationRequest, manage.Result]{Name: "location/add", Changes: true, Needs: writeThere}
	SetLocation    = Route[manage.LocationRequest, manage.Result]{Name: "location/set", Changes: true, Needs: writeThere}
	RemoveLocation = Route[manage.LocationRequest, manage.Result]{Name: "location/rm", Changes: true, Needs: writeThere}

	SetOptions    = Route[manage.OwnOptions, manage.Result]{Name: "options/set", Changes: true, Needs: adminThere}
	ShowOptions   = Route[manage.PathRequest, manage.AppliedOptions]{Name: "options/show", Needs: readThere}
	RemoveOptions = Route[manage.PathRequest, manage.Result]{Name: "options/rm", Changes: true, Needs: adminThere}

	Find     = Stream[manage.FindRequest, manage.FindEvent]{Name: "find", Needs: readThere}
	Clients  = Route[manage.ClientsRequest, manage.Clients]{Name: "clients", Needs: readAll}
	PlanMove = Stream[manage.MoveRequest, manage.ApplyEvent]{Name: "location/replace/plan", Needs: writeThere}
	Move     = Stream[manage.MoveRequest, manage.ApplyEvent]{Name: "location/replace", Changes: true, Needs: writeThere}

	AddNSDB    = Route[manage.AddNSDBRequest, manage.Result]{Name: "nsdb/add", Changes: true, Needs: adminAll}
	ListNSDBs  = Route[None, []manage.NSDB]{Name: "nsdb/ls", Needs: readAll}
	CheckNSDBs = Route[None, []manage.NSDB]{Name: "nsdb/check", Needs: readAll}
	NSDBParams = Route[manage.NSDBRequest, fedfs.NSDBParams]{Name: "nsdb/params", Needs: readAnywhere}
	RemoveNSDB = Route[manage.NSDBRequest, manage.Result]{Name: "nsdb/rm", Changes: true, Needs: adminAll}

	AddSite     = Route[manage.SiteRequest, manage.Result]{Name: "site/add", Changes: true, Needs: adminAll}
	RemoveSite  = Route[manage.SiteRequest, manage.Result]{Name: "site/rm", Changes: true, Needs: adminAll}
	SetSiteCost = Route[manage.SiteCostRequest, manage.Result]{Name: "site/cost", Changes: true, Needs: adminAll}
	ListSites   = Route[None, []manage.Site]{Name: "site/ls", Needs: readAll}
	Drain       = Route[manage.DrainRequest, manage.Result]{Name: "drain", Changes: true, Needs: adminAll}
	Undrain     = Route[manage.DrainRequest, manage.Result]{Name: "undrain", Changes: true, Needs: adminAll}
	ListDrains  = Route[None, []manage.DrainedHost]{Name: "drain/ls", Needs: readAll}
	ListServers = Route[manage.ServersRequest, []referral.ServerUsage]{Name: "servers", Needs: readAll}
	ListHosts   = Stream[manage.PathRequest, string]{Name: "servers/names", Needs: readThere}
	Explain     = Route[referral.ExplainRequest, referral.Explanation]{Name: "explain", Needs: readThere}

	AddDomain    = Route[manage.DomainRequest, manage.Result]{Name: "domain/add", Changes: true, Needs: adminAll}
	SetDomain    = Route[manage.DomainRequest, manage.Result]{Name: "domain/set", Changes: true, Needs: adminAll}
	RemoveDomain = Route[manage.DomainRequest, manage.Result]{Name: "domain/rm", Changes: true, Needs: adminAll}
	ListDomains  = Route[None, []manage.Domain]{Name: "domain/ls", Needs: readAll}

	Export  = Route[manage.ExportRequest, manifest.Manifest]{Name: "export", Needs: readThere}
	Plan    = Stream[manage.ApplyRequest, manage.ApplyEvent]{Name: "plan", Needs: writeThere}
	Apply   = Stream[manage.ApplyRequest, manage.ApplyEvent]{Name: "apply", Changes: true, Needs: writeThere}
	Restore = Route[manage.RestoreRequest, manage.Result]{Name: "restore", Changes: true, Needs: adminAll}

	Log      = Stream[manage.LogRequest, manage.LogEntry]{Name: "log", Needs: readAnywhere}
	PlanUndo = Stream[manage.UndoRequest, manage.ApplyEvent]{Name: "undo/plan", Needs: writeAnywhere}
	Undo     = Stream[manage.UndoRequest, manage.ApplyEvent]{Name: "undo", Changes: true, Needs: writeAnywhere}

	AddGrant    = Route[namespace.Grant, manage.Result]{Name: "grant/add", Changes: true, Needs: adminThere}
	RemoveGrant = Route[manage.GrantRequest, manage.Result]{Name: "grant/rm", Changes: true, Needs: adminThere}
	ListGrants  = Route[None, []namespace.Grant]{Name: "grant/ls", Needs: anyone}
	CreateToken = Route[manage.CreateTokenRequest, manage.NewToken]{Name: "token/create", Changes: true, Needs: adminAll}
	RemoveToken = Route[manage.TokenRequest, manage.Result]{Name: "token/rm", Changes: true, Needs: adminAll}
	ListTokens  = Route[None, []manage.Token]{Name: "token/ls", Needs: adminAll}

	Push   = Route[manage.SettleRequest, manage.Settlement]{Name: "group/push", Changes: true, Needs: adminAll}
	Pull   = Route[manage.SettleRequest, manage.Settlement]{Name: "group/pull", Changes: true, Needs: adminAll}
	Forget = Route[manage.ForgetRequest, manage.Result]{Name: "group/forget", Changes: true, Needs: adminAll}

	GetStatus = Route[None, observe.Status]{Name: "status", Needs: readAll}
	Doctor    = Stream[doctor.Options, observe.DoctorEvent]{Name: "doctor", Needs: readThere}
)

// Route adds every route to s.
func (s *Server) Route(m *manage.Manager, o *observe.Observer) {
	s.manager = m
	Handle(s, Mkdir, m.Mkdir)
	Handle(s, Rmdir, m.Rmdir)
	HandleStream(s, List, m.List)
	Handle(s, Rename, m.Rename)
	Handle(s, Link, m.Link)
	HandleStream(s, PlanRemove, m.PlanRemove)
	HandleStream(s, Remove, m.Remove)
	Handle(s, AddJunction, m.AddJunction)
	Handle(s, ShowJunction, m.ShowJunction)
	Handle(s, RemoveJunction, m.RemoveJunction)
	Handle(s, FindJunction, m.JunctionFSN)
	Handle(s, CheckJunction, m.CheckJunction)
	Handle(s, RefreshFSN, m.RefreshFSN)
	Handle(s, AddLocation, m.AddLocation)
	Handle(s, SetLocation, m.SetLocation)
	Handle(s, RemoveLocation, m.RemoveLocation)
	Handle(s, SetOptions, m.SetOptions)
	Handle(s, ShowOptions, m.ShowOptions)
	Handle(s, RemoveOptions, m.RemoveOptions)
	HandleStream(s, Find, m.Find)
	Handle(s, Clients, m.Clients)
	HandleStream(s, PlanMove, m.PlanMove)
	HandleStream(s, Move, m.Move)
	Handle(s, AddNSDB, m.AddNSDB)
	Handle(s, ListNSDBs, unasked(m.NSDBs))
	Handle(s, CheckNSDBs, unasked(m.CheckNSDBs))
	Handle(s, NSDBParams, m.NSDBParams)
	Handle(s, RemoveNSDB, m.RemoveNSDB)
	Handle(s, AddSite, m.AddSite)
	Handle(s, RemoveSite, m.RemoveSite)
	Handle(s, SetSiteCost, m.SetSiteCost)
	Handle(s, ListSites, unasked(m.Sites))
	Handle(s, Drain, m.Drain)
	Handle(s, Undrain, m.Undrain)
	Handle(s, ListDrains, unasked(m.Drains))
	Handle(s, ListServers, m.Servers)
	HandleStream(s, ListHosts, m.Hosts)
	Handle(s, Explain, o.Explain)
	Handle(s, AddDomain, m.AddDomain)
	Handle(s, SetDomain, m.SetDomain)
	Handle(s, RemoveDomain, m.RemoveDomain)
	Handle(s, ListDomains, unasked(m.Domains))
	Handle(s, Export, m.Export)
	HandleStream(s, Plan, m.Plan)
	HandleStream(s, Apply, m.Apply)
	Handle(s, Restore, m.Restore)
	HandleStream(s, Log, m.Log)
	HandleStream(s, PlanUndo, m.PlanUndo)
	HandleStream(s, Undo, m.Undo)
	Handle(s, AddGrant, func(ctx context.Context, g namespace.Grant) (manage.Result, error) {
		result, err := m.AddGrant(ctx, g)
		if err == nil && !m.Confined(ctx) && peer.Unknown(ctx, g.Name) {
			result.Warnings = append(result.Warnings, fmt.Sprintf("the gateway's machine knows no %q; if that is a slip, `fedgate grant rm` removes the grant", g.Name))
		}
		return result, err
	})
	Handle(s, RemoveGrant, m.RemoveGrant)
	Handle(s, ListGrants, unasked(m.Grants))
	Handle(s, CreateToken, m.CreateToken)
	Handle(s, RemoveToken, m.RemoveToken)
	Handle(s, ListTokens, unasked(m.Tokens))
	Handle(s, Push, m.Push)
	Handle(s, Pull, m.Pull)
	Handle(s, Forget, m.Forget)
	Handle(s, GetStatus, unasked(o.Status))
	HandleStream(s, Doctor, func(ctx context.Context, opts doctor.Options, send func(observe.DoctorEvent) error) error {
		ctx, release := s.untilShutdown(ctx)
		defer release()
		return o.Doctor(ctx, opts, send)
	})
	s.routeBackups(m)
}

func unasked[Response any](f func(context.Context) (Response, error)) func(context.Context, None) (Response, error) {
	return func(ctx context.Context, _ None) (Response, error) { return f(ctx) }
}
