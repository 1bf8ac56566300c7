// Package metrics tells Prometheus how a gateway is. The parts of the gateway keep
// their own counters, which are read at each scrape. No label grows with the number
// of junctions or clients.
package metrics

import (
	"net/http"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/fedgate/fedgate/cache"
	"github.com/fedgate/fedgate/internal/namespace/statedir"
	"github.com/fedgate/fedgate/internal/namespace/store/etcdstore"
	"github.com/fedgate/fedgate/internal/observe"
	"github.com/fedgate/fedgate/internal/referral"
	"github.com/fedgate/fedgate/internal/referral/health"
	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/version"
	"github.com/fedgate/fedgate/nfs4"
	"github.com/fedgate/fedgate/resolver"
)

const (
	// How many file servers and NSDBs get series of their own. Those that are down come first.
	maxLabelledServers = 256
	maxLabelledNSDBs   = 64

	maxScrapes    = 4
	scrapeTimeout = 10 * time.Second
)

// Config is what Handler needs.
type Config struct {
	// Snapshot must not wait for anything.
	Snapshot func() observe.Snapshot
	// Referrals is nil if referrals are not recorded.
	Referrals *Referrals
}

// Handler serves the gateway's metrics, and those of the process and the Go runtime.
func Handler(cfg Config) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector(cfg), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes, Timeout: scrapeTimeout})
}

type collector Config

// Describe sends nothing, since which series there are depends on the state.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(metrics chan<- prometheus.Metric) {
	s, out := c.Snapshot(), scrape(metrics)
	out.gauge("build_info", "Always 1.", 1, label{"version", version.String()})
	out.gauge("junctions", "Junctions in the namespace.", float64(s.Namespace.Junctions))
	out.gauge("junctions_unreachable", "Junctions with no location that is not down.", float64(s.Unreachable))
	out.gauge("directories", "Directories in the namespace, with the root.", float64(s.Namespace.Directories))
	out.store(s)
	out.nfs(s.NFS)
	for _, state := range s.Kerberos {
		out.kerberos(state)
	}
	if !s.CertificateExpiry.IsZero() {
		const help = "TLS handshakes on the NFS port."
		out.gauge("certificate_expiry_timestamp_seconds", "When the gateway's certificate expires.", float64(s.CertificateExpiry.Unix()))
		out.counter("nfs_tls_handshakes_total", help, s.NFS.TLSHandshakes, label{"result", "ok"})
		out.counter("nfs_tls_handshakes_total", help, s.NFS.FailedTLSHandshakes, label{"result", "failed"})
	}
	if c.Referrals != nil {
		out.referrals(c.Referrals)
	}
	out.cache(s.Cache)
	out.nsdbs(s.NSDBs)
	out.servers(s.Servers)
	if s.Group != nil {
		out.gauge("group_current", "Whether the gateway follows etcd and has caught up.", oneIf(s.Group.State == etcdstore.Current))
		out.gauge("group_copy_ok", "Whether the local copy of the namespace can be written.", oneIf(s.Group.CopyProblem == ""))
		out.gauge("group_disputes", "Gateways that may have changes that etcd has lost.", float64(len(s.Group.Disputes)))
		out.gauge("group_changes", "Changes to the namespace that this gateway has.", float64(s.Group.Changes))
	}
}

type scrape chan<- prometheus.Metric

type label struct{ name, value string }

func describe(name, help string, labels []label) *prometheus.Desc {
	values := prometheus.Labels{}
	for _, l := range labels {
		values[l.name] = l.value
	}
	return prometheus.NewDesc("fedgate_"+name, help, nil, values)
}

func (s scrape) send(m prometheus.Metric, err error) {
	if err != nil {
		m = prometheus.NewInvalidMetric(prometheus.NewInvalidDesc(err), err)
	}
	s <- m
}

func (s scrape) gauge(name, help string, value float64, labels ...label) {
	s.send(prometheus.NewConstMetric(describe(name, help, labels), prometheus.GaugeValue, value))
}

func (s scrape) counter(name, help string, value uint64, labels ...label) {
	s.send(prometheus.NewConstMetric(describe(name, help, labels), prometheus.CounterValue, float64(value)))
}

func oneIf(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

func (s scrape) store(now observe.Snapshot) {
	h := now.Store
	s.gauge("revision", "Number of the latest change.", float64(now.Namespace.Revision))
	s.gauge("history_bytes", "Room that the history takes in the store.", float64(h.HistoryBytes))
	s.gauge("state_free_bytes", "Room on the disk of the state directory.", float64(h.FreeBytes))
	s.gauge("store_ok", "Whether the store is neither damaged nor out of room.",
		oneIf(!slices.ContainsFunc(h.Troubles, func(t statedir.Trouble) bool { return t.StopsChanges })))
	s.gauge("store_troubles", "Troubles with the store or the gateway's own backups.", float64(len(h.Troubles)))
	if !h.Backup.Time.IsZero() {
		s.gauge("backup_timestamp_seconds", "When the gateway made its newest backup.", float64(h.Backup.Time.Unix()))
	}
}

func (s scrape) nfs(stats nfs4.Stats) {
	for _, o := range stats.Operations {
		s.counter("nfs_operations_total", "NFS operations, by how they ended.", o.Count, label{"op", o.Op}, label{"status", o.Status})
	}
	s.gauge("nfs_connections", "Open NFS connections.", float64(stats.Connections))
	s.gauge("nfs_clients", "NFS client IDs, confirmed or not.", float64(stats.Clients))
	s.gauge("nfs_sessions", "NFSv4.1 and 4.2 sessions.", float64(stats.Sessions))
	s.gauge("nfs_reply_cache_bytes", "Memory for the replies that sessions keep.", float64(stats.ReplyCacheBytes))
}

func (s scrape) kerberos(k gss.State) {
	service := label{"service", k.Service}
	s.gauge("keytab_readable", "Whether the keytab can be read.", oneIf(k.Unreadable == ""), service)
	s.gauge("keytab_lacks_key", "Whether the keytab is known to lack a key.", oneIf(k.Lacking != ""), service)
	s.gauge("gss_contexts", "RPCSEC_GSS contexts held.", float64(k.Contexts), service)
	s.counter("gss_accepted_total", "RPCSEC_GSS contexts made.", k.Accepted, service)
	s.counter("gss_refused_total", "Tickets that were refused, and calls that were forged or altered.", k.Refused, service)
	s.counter("gss_replayed_total", "Calls dropped for their sequence number.", k.Replayed, service)
}

func (s scrape) referrals(r *Referrals) {
	timed := func(h *histogram, answer string) uint64 {
		desc := describe("referral_duration_seconds", "Time to find and order a list of locations. Immediate answers are sampled.",
			[]label{{"answer", answer}})
		count, sum, buckets := h.read()
		s.send(prometheus.NewConstHistogram(desc, count, sum, buckets))
		return count
	}
	const help = "Lists of locations made, at once or after a wait for an NSDB or DNS."
	timed(&r.sampled, "immediate")
	s.counter("referrals_total", help, r.immediateCount(), label{"answer", "immediate"})
	s.counter("referrals_total", help, timed(&r.waited, "waited"), label{"answer", "waited"})
	s.counter("referrals_empty_total", "Referrals with no location, which a client cannot follow.", r.empty.Load())
}

func (s scrape) cache(stats cache.Stats) {
	s.gauge("cache_entries", "Filesets cached from LDAP.", float64(stats.Entries))
	s.counter("cache_hits_total", "Answers from the cache.", stats.Hits)
	s.counter("cache_misses_total", "Look-ups that had to wait for an NSDB.", stats.Misses)
	s.counter("cache_loads_total", "Queries for a fileset, for any reason.", stats.Loads)
	s.counter("cache_refreshes_total", "Queries made in the background.", stats.Refreshes)
	s.counter("cache_denials_total", "Queries that found no such FSN, or no location.", stats.Denials)
	s.counter("cache_failures_total", "Queries that got no answer.", stats.Failures)
	s.counter("cache_stale_total", "Answers served past their TTL.", stats.Stale)
	s.counter("cache_evictions_total", "Filesets dropped for lack of room.", stats.Evictions)
}

// NSDBHealth returns what the latest request says of an NSDB.
func NSDBHealth(n resolver.NSDBState) health.State {
	switch {
	case n.Up:
		return health.Up
	case n.Error != "":
		return health.Down
	}
	return health.Unknown
}

func (s scrape) nsdbs(all []resolver.NSDBState) {
	for _, n := range census(s, "nsdbs", "NSDBs on record, by how their latest request ended.", all, NSDBHealth, maxLabelledNSDBs) {
		name := label{"nsdb", n.Name.String()}
		s.gauge("nsdb_up", "Whether the NSDB answered the latest request.", oneIf(n.Up), name)
		s.counter("nsdb_requests_total", "LDAP requests.", n.Requests, name)
		s.counter("nsdb_failures_total", "LDAP requests with no answer.", n.Failures, name)
		if !n.CertificateExpiry.IsZero() {
			s.gauge("nsdb_certificate_expiry_timestamp_seconds", "When the first certificate in the NSDB's chain expires.",
				float64(n.CertificateExpiry.Unix()), name)
		}
	}
}

func (s scrape) servers(all []referral.ServerState) {
	state := func(server referral.ServerState) health.State { return server.State }
	for _, server := range census(s, "targets", "Probed file servers, by state.", all, state, maxLabelledServers) {
		name := label{"server", server.Server.String()}
		s.gauge("target_up", "Whether the file server answers probes.", oneIf(server.State == health.Up), name)
		s.gauge("target_drained", "Whether the file server is drained.", oneIf(server.Drained), name)
	}
}

// census sends how many of all are in each state, and returns those that get series
// of their own.
func census[T any](s scrape, name, help string, all []T, stateOf func(T) health.State, limit int) []T {
	byState := map[health.State][]T{}
	for _, item := range all {
		byState[stateOf(item)] = append(byState[stateOf(item)], item)
	}
	for _, state := range []health.State{health.Up, health.Down, health.Unknown} {
		s.gauge(name, help, float64(len(byState[state])), label{"state", string(state)})
	}
	known := slices.Concat(byState[health.Down], byState[health.Up])
	return known[:min(len(known), limit)]
}
