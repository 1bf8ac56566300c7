package doctor

import (
	"strings"

	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/referral"
)

// checkOptions reports what a client that only follows referrals misses at n. It returns
// the options by which n's locations are mounted, and whether we can ask in that way.
func (r *run) checkOptions(n *namespace.Node) (_ mountopt.List, askable bool) {
	if !n.IsJunction() { // a directory's replicas are gateways, which no option is about
		return mountopt.List{}, true
	}
	const remedy = "set clients up with `fedgate client add`"
	options := referral.Options(n)
	if lost := options.NotByReferral(); options.BeforeV4() {
		r.add(Trouble{NeedsClient, "", "a referral cannot lead to the NFS version of these junctions, and carries none of their options",
			remedy}, n, lost.String())
	} else if !lost.IsZero() {
		r.add(Trouble{NeedsClient, "", "a client that only follows referrals does not get these options, but those of its mount of the gateway",
			remedy + ", or give that mount the options"}, n, lost.String())
	}
	beyond := options.Filter(func(option string) bool {
		name, value, _ := strings.Cut(option, "=")
		return option == "vers=2" || name == "mounthost" || strings.HasSuffix(name, "proto") && !strings.HasPrefix(value, "tcp")
	})
	if !beyond.IsZero() {
		r.add(Trouble{Unchecked, "", "could not check: the gateway asks only the location's own host, over TCP, in NFSv3 or NFSv4",
			"try these junctions from a client"}, n, beyond.String())
	}
	return options, beyond.IsZero()
}
