package control

import (
	"net/http"
	"net/http/pprof"
	"strings"
)

// Profiles are for the owner's socket alone: they show the gateway's memory and command line.
const profilesPath = "/debug/pprof/"

func (s *Server) serveProfile(w http.ResponseWriter, r *http.Request) {
	serve, ok := map[string]http.HandlerFunc{
		"cmdline": pprof.Cmdline, "profile": pprof.Profile, "symbol": pprof.Symbol, "trace": pprof.Trace,
	}[strings.TrimPrefix(r.URL.Path, profilesPath)]
	if !ok {
		serve = pprof.Index
	}
	ctx, release := s.untilShutdown(r.Context())
	defer release()
	serve(w, r.WithContext(ctx))
}
