package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/google/uuid"
	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/bench"
	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/pathname"
)

func (a *app) benchCommand() *cobra.Command {
	var (
		cfg           bench.Config
		list, changes string
		quiet         bool
		secure        tlsFlags
	)
	cmd := &cobra.Command{
		Use:   "bench HOST[:PORT]:/PATH",
		Short: "Put load on any NFSv4 server that gives referrals, and check every reply",
		Long: "Put load on any NFSv4 server that gives referrals, and check every reply.\n" +
			"PATH is a junction, or a directory whose junctions are all used.\n" +
			"The load slows the server for its other clients, so aim it only at a server of your own.\n\n" +
			"Workloads, and what one operation is:\n" +
			"  referral  a look-up of a junction's locations\n" +
			"  cold      the same, once for each junction\n" +
			"  crossing  the five calls with which Linux enters a junction\n" +
			"  readdir   a page of the listing of PATH\n" +
			"  mount     a new client that connects, registers, walks to a junction and leaves\n" +
			"  idle      the same, but --count clients arrive and stay",
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			where, err := fedfs.ParseLocation(args[0])
			if err != nil {
				return usageError{err}
			}
			cfg.Address, cfg.Path = where.Server.Address(), where.Path.String()
			if cfg.TLS, err = secure.config(); err != nil {
				return err
			}
			if list != "" {
				if cfg.Junctions, err = readBenchJunctions(list, where.Path); err != nil {
					return err
				}
			}
			if !quiet {
				cfg.Progress = func(elapsed time.Duration, operations, failures int64) {
					a.complain("bench", fmt.Sprintf("%v: %d operations, %d errors", elapsed.Round(time.Second), operations, failures))
				}
			}
			return a.runBench(cmd.Context(), cfg, changes, &secure)
		},
	}
	f := cmd.Flags()
	f.StringVar((*string)(&cfg.Workload), "workload", string(bench.Referral), "`name` of the workload")
	f.StringVar((*string)(&cfg.Distribution), "distribution", string(bench.Uniform), "`name` of the way to draw junctions: uniform or zipf")
	f.StringVar(&list, "junctions", "", "`file` with a junction on each line, relative to PATH; its right locations may follow, after tabs")
	f.IntVar(&cfg.Minor, "minor", 0, "NFSv4 minor `version`; from 1 on, each connection has a session")
	f.IntVar(&cfg.Connections, "connections", 1, "connections, up to 1024; for mount and idle, clients that arrive at once")
	f.IntVar(&cfg.Depth, "depth", 1, "operations in flight on each connection, up to 64")
	f.DurationVar(&cfg.Duration, "duration", 10*time.Second, "time after which the run ends")
	f.IntVar(&cfg.Count, "count", 0, "operations after which the run ends (default 1000000000, or 1000 idle clients)")
	f.Float64Var(&cfg.Rate, "rate", 0, "operations a second, with latency counted from when each was due (default: as many as are answered)")
	f.DurationVar(&cfg.Hold, "hold", 2*time.Second, "how long idle clients stay after the last has arrived")
	f.DurationVar(&cfg.Timeout, "timeout", 10*time.Second, "time limit for a call of the set-up, and for what is unfinished at the end")
	f.BoolVar(&cfg.ReservedPort, "reserved-port", false, "connect from ports below 1024, as Linux nfsd wants unless the export is insecure")
	f.IntVar(&cfg.ServerPID, "pid", 0, "the server's process on this machine, to report its CPU time and memory")
	f.StringVar(&changes, "changes", "", "meanwhile keep adding and removing a junction in this `directory` of the gateway that --state names")
	f.BoolVar(&quiet, "quiet", false, "print no progress")
	secure.add(f)
	return cmd
}

func (a *app) runBench(ctx context.Context, cfg bench.Config, changes string, secure *tlsFlags) error {
	if changes != "" {
		change, undo, err := a.benchChanges(changes)
		if err != nil {
			return err
		}
		defer undo()
		cfg.Change = change
	}
	r, err := bench.Run(ctx, cfg)
	if errors.Is(err, bench.ErrConfig) {
		return usageError{err}
	} else if err != nil {
		return fmt.Errorf("%w%s", err, secure.advice(err))
	}
	if err := show(a, r, func(t *table) { printBench(t, r) }); err != nil {
		return err
	}
	switch {
	case r.Errors > 0:
		return fmt.Errorf("%d operations failed; the first: %s", r.Errors, r.FirstError)
	case r.Changes != nil && r.Changes.Errors > 0:
		return fmt.Errorf("a change failed: %s", r.Changes.FirstError)
	}
	return nil
}

// benchChanges returns a function that adds and removes a junction by turns, and one
// that makes sure that it is gone.
func (a *app) benchChanges(directory string) (change func(context.Context) error, undo func(), err error) {
	path, err := pathname.Parse(directory)
	if err == nil {
		path, err = path.Join("bench-" + uuid.NewString())
	}
	if err != nil {
		return nil, nil, usagef("--changes: %w", err)
	}
	location, err := fedfs.ParseLocation("127.0.0.1:/fedgate-bench")
	gateway, added := a.gateway(), false
	change = func(ctx context.Context) (err error) {
		// An interrupted change would leave it unknown whether the junction exists.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Minute)
		defer cancel()
		if added {
			_, err = control.RemoveJunction.Call(ctx, gateway, manage.PathRequest{Path: path})
		} else {
			_, err = control.AddJunction.Call(ctx, gateway, manage.AddJunctionRequest{Path: path, Locations: []fedfs.Location{location}})
		}
		added = added != (err == nil)
		return err
	}
	undo = func() {
		if !added {
			return
		}
		if err := change(context.Background()); err != nil {
			a.complain("warning", fmt.Sprintf("the junction %s is left; remove it with `fedgate junction rm`: %v", path, err))
		}
	}
	return change, undo, err
}

func readBenchJunctions(name string, under pathname.Path) (junctions []bench.Junction, err error) {
	file, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	prefix := strings.TrimSuffix(under.String(), "/") + "/"
	lines := bufio.NewScanner(file)
	for lines.Scan() {
		if fields := strings.FieldsFunc(lines.Text(), func(r rune) bool { return r == '\t' }); len(fields) > 0 {
			junctions = append(junctions, bench.Junction{Path: prefix + strings.TrimPrefix(fields[0], "/"), Locations: fields[1:]})
		}
	}
	if lines.Err() != nil || len(junctions) == 0 {
		return nil, fmt.Errorf("reading %s: %w", name, cmp.Or(lines.Err(), errors.New("it names no junction")))
	}
	return junctions, nil
}

func printBench(t *table, r *bench.Result) {
	about := fmt.Sprintf("NFSv4.%d, %d x %d, %v", r.Minor, r.Connections, r.Depth, r.Elapsed.Round(time.Millisecond))
	if r.Workload == bench.ReadDir {
		t.row(fmt.Sprintf("%s, %d entries read", about, r.Entries))
	} else {
		t.row(fmt.Sprintf("%s, %d junctions", about, r.Junctions))
	}
	t.row("WORKLOAD", "OPERATIONS", "ERRORS", "A SECOND", "P50", "P90", "P99", "P99.9", "MAX")
	stats := func(name string, s bench.Stats) {
		cells := []any{name, s.Operations, s.Errors, fmt.Sprintf("%.0f", s.Rate)}
		for _, d := range []time.Duration{s.Latency.P50, s.Latency.P90, s.Latency.P99, s.Latency.P999, s.Latency.Max} {
			cells = append(cells, d.Round(time.Microsecond))
		}
		t.row(cells...)
	}
	stats(string(r.Workload), r.Stats)
	if r.Changes != nil {
		stats("changes", *r.Changes)
	}
	if u := r.Server; u != nil {
		t.row(fmt.Sprintf("server: %v of CPU, %v an operation; %.1f MB resident, %.1f MB before, %.1f MB at its peak",
			u.CPU, u.CPU/time.Duration(max(r.Operations, 1)), float64(u.Resident)/1e6, float64(u.ResidentBefore)/1e6, float64(u.Peak)/1e6))
	}
}
