package main

import (
	"cmp"
	"reflect"
	"runtime/debug"
	"time"

	"github.com/spf13/cobra"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/fedgate/fedgate/internal/client/autofs"
	"github.com/fedgate/fedgate/internal/client/follow"
	"github.com/fedgate/fedgate/internal/client/lookup"
	"github.com/fedgate/fedgate/internal/client/mounter"
)

const sourceHelp = "In place of GATEWAY[,GATEWAY...]:/PATH, DOMAIN[/PATH] finds a domain's gateways in DNS.\n" +
	"Mounts are nosuid,nodev unless the options say suid or dev."

func (a *app) clientCommand() *cobra.Command {
	return group("client", "Mount each junction with its own options, also while the gateways are down",
		a.clientAddCommand(), a.clientRemoveCommand(), a.clientStatusCommand(), a.clientMountCommand(), a.clientFollowCommand())
}

func (a *app) warning(err error) { a.complain("warning", err.Error()) }

// changeOf runs do, and notes whether that made a difference to what look returns.
func changeOf[T any](a *app, look func() (T, error), do func() error) error {
	if !a.json {
		return do()
	}
	before, _ := look() // do reports the same faults
	err := do()
	after, _ := look()
	a.changed(!reflect.DeepEqual(before, after))
	return err
}

func parseRequest(source, options string) (lookup.Request, error) {
	s, badSource := lookup.ParseSource(source)
	list, badOption := mounter.ParseOptions(options)
	if err := cmp.Or(badSource, badOption); err != nil {
		return lookup.Request{}, usageError{err}
	}
	return lookup.Request{Source: s, Options: list}, nil
}

func (a *app) clientAddCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "add DIR GATEWAY[,GATEWAY...]:/PATH",
		Short: "Have autofs mount a directory of the namespace, or one junction, on DIR",
		Args:  cobra.ExactArgs(2),
	}
	cmd.Long = cmd.Short + ".\n" + sourceHelp
	options := cmd.Flags().StringP("options", "o", "", "this machine's own mount `options`, whose restrictions no gateway can undo")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		request, err := parseRequest(args[1], *options)
		if err != nil {
			return err
		}
		dir, err := autofs.RealPath(args[0])
		if err != nil {
			return err
		}
		return changeOf(a, autofs.Setups, func() error {
			return autofs.Add(cmd.Context(), autofs.Setup{Dir: dir, Source: request.Source, Options: request.Options}, a.warning)
		})
	}
	return cmd
}

func (a *app) clientRemoveCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "rm DIR",
		Short: "Undo `client add`",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			dir, err := autofs.RealPath(args[0])
			if err != nil {
				return err
			}
			return changeOf(a, autofs.Setups, func() error { return autofs.Remove(cmd.Context(), dir) })
		},
	}
}

func (a *app) clientStatusCommand() *cobra.Command {
	type setup struct {
		autofs.Setup
		Active bool `json:"active"`
	}
	return &cobra.Command{
		Use:   "status",
		Short: "Show what is set up, and each mount with its location and the age of its answer",
		Args:  cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			setups, badSetups := autofs.Setups()
			mounts, err := mounter.Mounts()
			if err = cmp.Or(badSetups, err); err != nil {
				return err
			}
			status := struct {
				Setups []setup           `json:"setups"`
				Mounts []mounter.Mounted `json:"mounts"`
			}{[]setup{}, mounts}
			for _, s := range setups {
				status.Setups = append(status.Setups, setup{s, s.Active()})
			}
			return show(a, status, func(t *table) {
				t.row("DIRECTORY", "SOURCE", "OPTIONS", "ACTIVE")
				for _, s := range status.Setups {
					t.row(s.Dir, s.Source, cmp.Or(s.Options.String(), "-"), yesNo(s.Active))
				}
				t.row()
				t.row("MOUNT", "LOCATION", "OPTIONS", "ANSWER")
				for _, m := range mounts {
					age := time.Since(m.Answered).Round(time.Second).String() + " old"
					if m.Remembered {
						age += ", remembered"
					}
					t.row(m.Dir, m.Location, m.Options, age)
				}
			})
		},
	}
}

func (a *app) clientMountCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "mount GATEWAY[,GATEWAY...]:/PATH DIR",
		Short: "Mount one junction from its best location; also `mount -t fedgate`",
		Args:  cobra.ExactArgs(2),
	}
	cmd.Long = cmd.Short + ".\n" + sourceHelp
	options := cmd.Flags().StringP("options", "o", "", "this mount's own `options`, whose restrictions no gateway can undo")
	dryRun := cmd.Flags().BoolP("dry-run", "f", false, "print the mount command for each location, best first")
	// mount(8) passes these to its helpers, and -f for its --fake.
	for name, letter := range map[string]string{"no-mtab": "n", "sloppy": "s", "verbose": "v"} {
		cmd.Flags().BoolP(name, letter, false, "")
		cmd.Flag(name).Hidden = true
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if args[0] == autofs.Device && !*dryRun {
			return autofs.Serve(cmd.Context(), args[1], a.warning)
		}
		request, err := parseRequest(args[0], *options)
		if err != nil {
			return err
		}
		job := mounter.Job{Request: request, Warn: a.warning}
		if job.Dir, err = autofs.RealPath(args[1]); err != nil {
			return err
		}
		if !*dryRun {
			return changeOf(a, func() (bool, error) { return job.IsMounted(), nil }, func() error { return job.Run(cmd.Context()) })
		}
		attempts, err := job.Preview(cmd.Context())
		if err != nil {
			return err
		}
		return show(a, attempts, func(t *table) {
			for _, attempt := range attempts {
				t.row(attempt.Command(job.Dir))
			}
		})
	}
	return cmd
}

func (a *app) clientFollowCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "follow",
		Short: "Have this machine's mounts of junctions follow moves and failures",
		Long: "Have this machine's mounts of junctions follow moves and failures, be they referrals or those of `client add`.\n" +
			"It detaches a mount that should move, so that the next access gets the new location, and tells the gateways what\n" +
			"is mounted. It runs until it is stopped; the packages have it as fedgate-follow.service.",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if heapIsOurs() {
				debug.SetGCPercent(followerGCPercent)
			}
			lines := zapcore.NewConsoleEncoder(zap.NewDevelopmentEncoderConfig())
			return follow.Run(cmd.Context(), zap.New(zapcore.NewCore(lines, zapcore.Lock(zapcore.AddSync(a.stderr)), zap.InfoLevel)))
		},
	}
}
