package gateway

import (
	"net/http"
	"net/http/pprof"
)

// routeProfiles serves Go's profiles on the control socket, and nowhere else: they show
// the gateway's memory and command line.
func (g *Gateway) routeProfiles(calls *longCalls) {
	for name, serve := range map[string]http.HandlerFunc{
		"": pprof.Index, "cmdline": pprof.Cmdline, "profile": pprof.Profile, "symbol": pprof.Symbol, "trace": pprof.Trace,
	} {
		g.control.Mount("/debug/pprof/"+name, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			ctx, release := calls.begin(r.Context())
			defer release()
			serve(w, r.WithContext(ctx))
		}))
	}
}
