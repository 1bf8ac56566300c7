package observe

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/fedgate/fedgate/internal/observe/doctor"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
)

// maxNamed is how many servers, NSDBs or gateways one concern names.
const maxNamed = 5

// Concern is something that needs an administrator's attention.
type Concern struct {
	Problem string `json:"problem"`
	Remedy  string `json:"remedy"`
}

// concerns asks nobody, so that a monitor can call for it often.
func (o *Observer) concerns(now Snapshot) []Concern {
	all := []Concern{}
	for _, t := range o.ownTroubles() {
		all = append(all, Concern{t.Problem, t.Remedy})
	}
	all = append(all, KeytabConcerns(now.Kerberos)...)
	expiresSoon := func(ends time.Time) bool {
		return !ends.IsZero() && ends.Before(time.Now().AddDate(0, 0, doctor.DefaultCertificateDays))
	}
	if now.CertificateProblem != nil {
		all = append(all, Concern{fmt.Sprintf("the gateway would not start again: %v", now.CertificateProblem), "mend the files that the settings tls-cert, tls-key and tls-client-ca name"})
	} else if expiresSoon(now.CertificateExpiry) {
		all = append(all, Concern{"the gateway's certificate expires on " + now.CertificateExpiry.UTC().Format(time.DateOnly), "replace the files that the settings tls-cert and tls-key name"})
	}
	if now.Unreachable > 0 {
		all = append(all, Concern{fmt.Sprintf("unreachable junctions: %d", now.Unreachable),
			"`fedgate find --unreachable` lists them, and `fedgate junction show` says why"})
	}
	var servers, nsdbs, certificates, gateways []string
	for _, s := range now.Servers {
		if (s.DownForSome() || s.NoTLS != "" && o.Transport != oncrpc.Clear) && !s.Drained {
			servers = append(servers, fmt.Sprintf("%s (%s)", s.Server, cmp.Or(s.Reason, s.NoTLS)))
		}
	}
	for _, n := range now.NSDBs {
		if n.Error != "" {
			nsdbs = append(nsdbs, n.Name.String())
		}
		if ends := n.CertificateExpiry; expiresSoon(ends) {
			certificates = append(certificates, fmt.Sprintf("%s (%s)", n.Name, ends.UTC().Format(time.DateOnly)))
		}
	}
	if now.Group != nil {
		for _, g := range now.Group.Gateways {
			if !g.Up && !g.Self {
				gateways = append(gateways, g.Name)
			}
		}
	}
	add := func(what string, names []string, remedy string) {
		if more := len(names) - maxNamed; more > 0 {
			names = append(slices.Clip(names[:maxNamed]), fmt.Sprintf("and %d more", more))
		}
		if len(names) > 0 {
			all = append(all, Concern{what + ": " + strings.Join(names, ", "), remedy})
		}
	}
	add("file servers that are down", servers, "bring each back, or if it is meant to be down, run `fedgate drain HOST`")
	add("NSDBs that failed their latest request", nsdbs, "mend each, and have it asked again with `fedgate nsdb ls --check`")
	add("NSDBs whose certificates expire", certificates, "renew each, and have it read with `fedgate nsdb ls --check`")
	add("gateways that are not in touch with etcd", gateways, "bring each back, or if it is gone for good, run `fedgate group forget NAME`")
	return all
}
