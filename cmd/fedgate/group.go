package main

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/namespace"
)

func (a *app) groupCommand() *cobra.Command {
	return group("group", "Settle a difference between a gateway and its group's etcd",
		a.settleCommand("push", "Give the group the namespace of this gateway, which has diverged",
			"What etcd holds is first kept in a file.", control.Push),
		a.settleCommand("pull", "Give this gateway, which has diverged, the group's namespace",
			"Its own is first kept in a file. If the gateway is stopped, it takes the group's when it starts.", control.Pull),
		&cobra.Command{
			Use:   "forget NAME",
			Short: "Take a gateway that is gone off the group's list",
			Args:  cobra.ExactArgs(1),
			RunE: func(cmd *cobra.Command, args []string) error {
				return tell(a, cmd, control.Forget, manage.ForgetRequest{Name: args[0]})
			},
		})
}

func (a *app) settleCommand(verb, short, more string, route control.Route[manage.SettleRequest, manage.Settlement]) *cobra.Command {
	var request manage.SettleRequest
	cmd := &cobra.Command{Use: verb, Short: short, Long: short + ".\n" + more, Args: cobra.NoArgs}
	cmd.Flags().BoolVar(&request.DryRun, "dry-run", false, "only show the two sides, and what would change")
	cmd.Flags().BoolVar(&request.Force, "force", false, "also replace a namespace with another one, or with an empty one")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		s, err := route.Call(cmd.Context(), a.gateway(), request)
		stopped := errors.Is(err, failure.ErrNotRunning) && route == control.Pull
		if stopped {
			err = a.offline(cmd, true, func(o *manage.Offline) (err error) {
				s, err = o.Pull(cmd.Context(), request)
				return err
			})
		}
		if err != nil {
			return err
		}
		return show(a, s, func(t *table) {
			if t.row("this gateway's:", s.Ours); !stopped && (s.Theirs != nil || len(s.Kept) == 0) { // or else it could not be read
				t.row("etcd's:", cmp.Or(s.Theirs, &namespace.Summary{}))
			}
			if printKept(t, s.Kept); s.Changed && stopped {
				t.row("next:", "start the gateway, with the setting etcd")
			} else if s.Changed {
				t.row("now:", "the gateway follows etcd again")
			} else if s.Theirs != nil {
				printDifferences(t, s.Differences, s.Omitted)
			}
		})
	}
	return cmd
}

// showSides gives the ways out of a divergence, each with what it would replace.
func showSides(t *table, ours, theirs namespace.Summary) {
	t.row("this gateway has:", ours)
	t.row("etcd has:", theirs)
	if theirs.Unused {
		t.row("first:", "check the settings etcd and etcd-prefix")
		t.row("if etcd was emptied:", "run `fedgate group push` on the gateway that was changed last; that replaces nothing")
		return
	}
	if theirs.ID != ours.ID {
		t.row("first:", "check the settings etcd and etcd-prefix: this gateway and etcd have different namespaces")
	} else {
		t.row("first:", "start any gateway that is stopped; if several have diverged, settle the one that was changed last")
		t.row("then:", "`fedgate group pull --dry-run` lists what this gateway would lose; etcd's time may be only that of a push or a restore")
	}
	s, force := manage.Settlement{Ours: ours, Theirs: &theirs}, map[bool]string{true: " --force"}
	t.row("to take etcd's:", fmt.Sprintf("`fedgate group pull%s` replaces this gateway's %d junctions, and keeps them in a file", force[s.PullNeedsForce()], ours.Junctions))
	t.row("to keep this:", fmt.Sprintf("`fedgate group push%s` replaces etcd's %d junctions for the whole group, and keeps them in a file", force[s.PushNeedsForce()], theirs.Junctions))
}
