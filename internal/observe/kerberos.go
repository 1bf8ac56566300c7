package observe

import (
	"context"
	"errors"
	"slices"

	"github.com/fedgate/fedgate/internal/observe/doctor"
	"github.com/fedgate/fedgate/internal/rpc/gss"
)

const renewKeys = "write the principal's present keys into the keytab, with kadmin's ktadd or your directory's tool, and keep the old ones"

func (o *Observer) kerberos() (states []gss.State) {
	for _, read := range o.Acceptors {
		if s := read(); s != nil {
			states = append(states, *s)
		}
	}
	return states
}

// KeytabConcerns returns what the services have found wrong with their keytab.
func KeytabConcerns(states []gss.State) (all []Concern) {
	for _, s := range states {
		unreadable := Concern{s.Unreadable + "; the keys that were read last stay in use, but a restart would fail",
			"put a good copy there, which the gateway's user can read"}
		if s.Unreadable != "" && !slices.Contains(all, unreadable) {
			all = append(all, unreadable)
		}
		if s.Lacking != "" {
			all = append(all, Concern{s.Lacking, renewKeys})
		}
	}
	return all
}

// keytabTroubles also asks the KDC whether the keys are its present ones, which finds an old
// keytab before any client does.
func (o *Observer) keytabTroubles(ctx context.Context, opts doctor.Options) (troubles []doctor.Trouble) {
	if opts.Move != nil { // it has no bearing on that
		return nil
	}
	states := o.kerberos()
	for _, c := range KeytabConcerns(states) {
		troubles = append(troubles, doctor.Trouble{Kind: doctor.Keytab, Problem: c.Problem, Remedy: c.Remedy})
	}
	ctx, cancel := context.WithTimeout(ctx, opts.Timeout())
	defer cancel()
	for i := 0; i < len(states) && len(troubles) == 0; i++ {
		if err := o.Referrals.Login.CheckKeys(ctx, states[i].Service); errors.Is(err, gss.ErrOldKey) {
			troubles = append(troubles, doctor.Trouble{Kind: doctor.Keytab, Problem: err.Error(), Remedy: renewKeys})
		} else if err != nil {
			troubles = append(troubles, doctor.Trouble{Kind: doctor.Unchecked,
				Problem: "could not ask the KDC whether the keytab is up to date: " + err.Error(), Remedy: doctor.MendLogin})
		}
	}
	return troubles
}
