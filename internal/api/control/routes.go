package control

import (
	"context"
	"net/http"
	"net/http/pprof"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/observe"
	"github.com/fedgate/fedgate/internal/observe/doctor"
	"github.com/fedgate/fedgate/internal/referral"
)

// The routes. Each is named after its command, and carried out by the method that route gives it.
var (
	Mkdir = Route[manage.PathRequest, manage.Result]{Name: "mkdir", Changes: true}
	Rmdir = Route[manage.PathRequest, manage.Result]{Name: "rmdir", Changes: true}
	List  = Stream[manage.ListRequest, manage.Entry]{Name: "ls"}

	Rename     = Route[manage.RenameRequest, manage.Result]{Name: "mv", Changes: true}
	Link       = Route[manage.LinkRequest, manage.Result]{Name: "ln", Changes: true}
	PlanRemove = Stream[manage.RemoveRequest, manage.ApplyEvent]{Name: "rm/plan"}
	Remove     = Stream[manage.RemoveRequest, manage.ApplyEvent]{Name: "rm", Changes: true}

	AddJunction    = Route[manage.AddJunctionRequest, manage.Result]{Name: "junction/add", Changes: true}
	ShowJunction   = Route[manage.PathRequest, manage.Junction]{Name: "junction/show"}
	RemoveJunction = Route[manage.PathRequest, manage.Result]{Name: "junction/rm", Changes: true}
	FindJunction   = Route[manage.PathRequest, fedfs.FSN]{Name: "junction/fsn"}
	CheckJunction  = Route[manage.CheckJunctionRequest, manage.Result]{Name: "junction/check"}
	RefreshFSN     = Route[manage.RefreshRequest, manage.Result]{Name: "fsn/refresh"}
	AddLocation    = Route[manage.LocationRequest, manage.Result]{Name: "location/add", Changes: true}
	SetLocation    = Route[manage.LocationRequest, manage.Result]{Name: "location/set", Changes: true}
	RemoveLocation = Route[manage.LocationRequest, manage.Result]{Name: "location/rm", Changes: true}

	SetOptions    = Route[manage.OwnOptions, manage.Result]{Name: "options/set", Changes: true}
	ShowOptions   = Route[manage.PathRequest, manage.AppliedOptions]{Name: "options/show"}
	RemoveOptions = Route[manage.PathRequest, manage.Result]{Name: "options/rm", Changes: true}

	Find     = Stream[manage.FindRequest, manage.FindEvent]{Name: "find"}
	Clients  = Route[manage.ClientsRequest, manage.Clients]{Name: "clients"}
	PlanMove = Stream[manage.MoveRequest, manage.ApplyEvent]{Name: "location/replace/plan"}
	Move     = Stream[manage.MoveRequest, manage.ApplyEvent]{Name: "location/replace", Changes: true}

	AddNSDB    = Route[manage.AddNSDBRequest, manage.Result]{Name: "nsdb/add", Changes: true}
	ListNSDBs  = Route[None, []manage.NSDB]{Name: "nsdb/ls"}
	CheckNSDBs = Route[None, []manage.NSDB]{Name: "nsdb/check"}
	RemoveNSDB = Route[manage.NSDBRequest, manage.Result]{Name: "nsdb/rm", Changes: true}

	AddSite     = Route[manage.SiteRequest, manage.Result]{Name: "site/add", Changes: true}
	RemoveSite  = Route[manage.SiteRequest, manage.Result]{Name: "site/rm", Changes: true}
	SetSiteCost = Route[manage.SiteCostRequest, manage.Result]{Name: "site/cost", Changes: true}
	ListSites   = Route[None, []manage.Site]{Name: "site/ls"}
	Drain       = Route[manage.DrainRequest, manage.Result]{Name: "drain", Changes: true}
	Undrain     = Route[manage.DrainRequest, manage.Result]{Name: "undrain", Changes: true}
	ListDrains  = Route[None, []manage.DrainedHost]{Name: "drain/ls"}
	ListServers = Route[manage.ServersRequest, []referral.ServerUsage]{Name: "servers"}
	ListHosts   = Stream[manage.PathRequest, string]{Name: "servers/names"}
	Explain     = Route[referral.ExplainRequest, referral.Explanation]{Name: "explain"}

	AddDomain    = Route[manage.DomainRequest, manage.Result]{Name: "domain/add", Changes: true}
	SetDomain    = Route[manage.DomainRequest, manage.Result]{Name: "domain/set", Changes: true}
	RemoveDomain = Route[manage.DomainRequest, manage.Result]{Name: "domain/rm", Changes: true}
	ListDomains  = Route[None, []manage.Domain]{Name: "domain/ls"}

	Export  = Route[manage.ExportRequest, manifest.Manifest]{Name: "export"}
	Plan    = Stream[manage.ApplyRequest, manage.ApplyEvent]{Name: "plan"}
	Apply   = Stream[manage.ApplyRequest, manage.ApplyEvent]{Name: "apply", Changes: true}
	Restore = Route[manage.RestoreRequest, manage.Result]{Name: "restore", Changes: true}

	Log      = Stream[manage.LogRequest, manage.LogEntry]{Name: "log"}
	PlanUndo = Stream[manage.UndoRequest, manage.ApplyEvent]{Name: "undo/plan"}
	Undo     = Stream[manage.UndoRequest, manage.ApplyEvent]{Name: "undo", Changes: true}

	Push   = Route[manage.SettleRequest, manage.Settlement]{Name: "group/push", Changes: true}
	Pull   = Route[manage.SettleRequest, manage.Settlement]{Name: "group/pull", Changes: true}
	Forget = Route[manage.ForgetRequest, manage.Result]{Name: "group/forget", Changes: true}

	GetStatus = Route[None, observe.Status]{Name: "status"}
	Doctor    = Stream[doctor.Options, observe.DoctorEvent]{Name: "doctor"}
)

// Route adds every route to s.
func (s *Server) Route(m *manage.Manager, o *observe.Observer) {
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
	Handle(s, Explain, o.Referrals.Explain)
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
	// Profiles are served here and nowhere else: they show the gateway's memory and command line.
	for name, serve := range map[string]http.HandlerFunc{
		"": pprof.Index, "cmdline": pprof.Cmdline, "profile": pprof.Profile, "symbol": pprof.Symbol, "trace": pprof.Trace,
	} {
		s.mux.HandleFunc("/debug/pprof/"+name, func(w http.ResponseWriter, r *http.Request) {
			ctx, release := s.untilShutdown(r.Context())
			defer release()
			serve(w, r.WithContext(ctx))
		})
	}
}

func unasked[Response any](f func(context.Context) (Response, error)) func(context.Context, None) (Response, error) {
	return func(ctx context.Context, _ None) (Response, error) { return f(ctx) }
}
