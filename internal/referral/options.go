package referral

import (
	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/namespace"
)

// Options returns the mount options that apply at n: its own, over those of the
// directories above it. It takes a lock for each of them, so no referral calls it.
func Options(n *namespace.Node) mountopt.List {
	if n == nil {
		return mountopt.List{}
	}
	return Options(n.Parent()).With(mountopt.Known(n.Options()))
}
