package referral

import (
	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/referral/health"
)

// Options returns the mount options that apply at n: its own, over those of the
// directories above it. It takes a lock for each of them, so no referral calls it.
func Options(n *namespace.Node) mountopt.List {
	if n == nil {
		return mountopt.List{}
	}
	return Options(n.Parent()).With(mountopt.Known(n.Options()))
}

// Mounting returns how the servers of n's locations are reached.
func Mounting(n *namespace.Node) health.Mounting {
	if !n.IsJunction() { // a directory's replicas are gateways, which no option is about
		return health.Mounting{Way: health.V4}
	}
	return health.MountingOf(Options(n))
}
