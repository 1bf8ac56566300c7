package observe

import (
	"context"
	"fmt"
	"strings"

	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store/etcdstore"
	"github.com/fedgate/fedgate/internal/observe/doctor"
)

// MaxDoctors is how many checks may run at once. Each holds all its locations in memory.
const MaxDoctors = 2

// DoctorEvent has one of its fields. The last event has the report.
type DoctorEvent struct {
	Progress *doctor.Progress `json:"progress,omitempty"`
	Report   *doctor.Report   `json:"report,omitempty"`
}

// Doctor checks the namespace and the servers that it names.
func (o *Observer) Doctor(ctx context.Context, opts doctor.Options, send func(DoctorEvent) error) error {
	defer o.doctors.Add(-1)
	if o.doctors.Add(1) > MaxDoctors {
		return failure.Newf(failure.Unavailable, "%d checks are running already; wait for one to end", MaxDoctors)
	}
	if opts.Move != nil { // that has the gateway call any server
		if err := o.Manager.Allow(ctx, manage.Rule{Role: namespace.Writer, Where: manage.AtPaths}, opts.Path); err != nil {
			return err
		}
	}
	report, err := doctor.Run(ctx, doctor.Config{
		Namespace:     o.State.Namespace,
		MaxMinor:      o.MaxMinor,
		NamesOnly:     o.Referrals.SendsNamesOnly(),
		AddressesOnly: o.Referrals.SendsAddresses(),
		Transport:     o.Transport,
		TLS:           o.TLS,
		Login:         o.Referrals.Login,
		Confined:      o.Manager.Confined(ctx),
		Known:         append(o.ownTroubles(), o.keytabTroubles(ctx, opts)...),
		CheckNSDB:     o.Manager.CheckNSDB,
		Resolve:       o.Referrals.ReadAfresh,
		LookUp:        o.Referrals.LookUp,
		Progress:      func(p doctor.Progress) { _ = send(DoctorEvent{Progress: &p}) }, // ctx ends if the caller has gone
	}, opts)
	if err != nil {
		return err
	}
	return send(DoctorEvent{Report: &report})
}

func (o *Observer) ownTroubles() (troubles []doctor.Trouble) {
	for _, t := range o.State.Health().Troubles {
		troubles = append(troubles, doctor.Trouble{Kind: doctor.StoreUnfit, Problem: t.Problem, Remedy: t.Remedy})
	}
	standing, ok := o.State.Standing()
	if len(standing.Disputes) > 0 {
		troubles = append(troubles, doctor.Trouble{Kind: doctor.GroupBehind,
			Problem: fmt.Sprintf("%s may have changes that etcd has lost, so this namespace may be old, and takes no changes", strings.Join(standing.Disputes, " and ")),
			Remedy:  "`fedgate status` there says how to go on"})
	}
	if ok && standing.State != etcdstore.Current && standing.State != etcdstore.CatchingUp {
		troubles = append(troubles, doctor.Trouble{Kind: doctor.GroupBehind,
			Problem: fmt.Sprintf("this gateway does not follow etcd (%s), so its namespace may be old: %v", standing.State, standing.Problem),
			Remedy:  "mend etcd or the way to it; `fedgate status` says more"})
	}
	if standing.CopyProblem != nil {
		troubles = append(troubles, doctor.Trouble{Kind: doctor.GroupBehind,
			Problem: fmt.Sprintf("the local copy of the namespace cannot be written: %v", standing.CopyProblem),
			Remedy:  "make room in the state directory, or mend its disk"})
	}
	return troubles
}
