package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/observe"
	"github.com/fedgate/fedgate/internal/observe/doctor"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
)

// doctorProgressInterval is the least time between two lines of progress within a stage.
const doctorProgressInterval = 2 * time.Second

func (a *app) doctorCommand() *cobra.Command {
	var (
		opts    doctor.Options
		timeout time.Duration
		ignore  []string
	)
	cmd := &cobra.Command{
		Use:   "doctor [PATH]",
		Short: "Walk the namespace as a client would, and name each fault with its remedy",
		Long: "Have the gateway ask every NSDB and file server that the junctions at or below PATH name.\n" +
			"The exit status is 1 if there is a fault. What could not be checked is a warning.",
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if timeout < time.Millisecond || timeout > time.Hour {
				return usagef("--timeout must be from 1ms to 1h")
			}
			opts.TimeoutMS = uint32(timeout.Milliseconds())
			if opts.Ignore, err = parseEach(ignore, doctor.ParseKind); err != nil {
				return usageError{err}
			}
			if len(args) == 1 {
				if opts.Path, err = pathname.Parse(args[0]); err != nil {
					return err
				}
			}
			return a.runDoctor(cmd, opts)
		},
	}
	cmd.Flags().DurationVar(&timeout, "timeout", doctor.DefaultTimeout, "time limit for each answer of a file server")
	cmd.Flags().Uint16Var(&opts.CertificateDays, "certificate-days", doctor.DefaultCertificateDays, "how many `days` an NSDB's certificate must still be valid")
	cmd.Flags().Uint16Var(&opts.Examples, "examples", doctor.DefaultExamples, "most `junctions` to list for each finding; 0 for all")
	cmd.Flags().Func("xprtsec", "ask file servers with at least this transport `security`: none, tls or mtls (default: what nfs-xprtsec demands)", func(text string) error {
		opts.XprtSec = new(oncrpc.Transport)
		return opts.XprtSec.UnmarshalText([]byte(text))
	})
	cmd.Flags().StringSliceVar(&ignore, "ignore", nil, "`kind` of finding to leave out, such as port; may be repeated")
	return cmd
}

func (a *app) runDoctor(cmd *cobra.Command, opts doctor.Options) error {
	var (
		report *doctor.Report
		last   doctor.Progress
		shown  time.Time
	)
	err := control.Doctor.Call(cmd.Context(), a.gateway(), opts, func(e observe.DoctorEvent) error {
		if p := e.Progress; p == nil {
			report = e.Report
		} else if finished := p.Done == p.Total; *p != last && (finished || p.Stage != last.Stage) || !finished && time.Since(shown) >= doctorProgressInterval {
			a.complain("checking", fmt.Sprintf("%s: %d of %d", p.Stage, p.Done, p.Total))
			last, shown = *p, time.Now()
		}
		return nil
	})
	switch {
	case err != nil:
		return err
	case report == nil:
		return errors.New("the gateway sent no report")
	}
	if err := show(a, report, func(t *table) { printDoctorReport(t, report) }); err != nil || report.Faults == 0 {
		return err
	}
	return fmt.Errorf("found %s", doctorCount(report.Faults, "fault"))
}

func printDoctorReport(t *table, r *doctor.Report) {
	for _, f := range r.Findings {
		heading := fmt.Sprintf("%s: %s", f.Severity, f.Kind)
		if f.Subject != "" {
			heading += ": " + f.Subject
		}
		t.row(heading)
		t.row("  problem:", f.Problem)
		t.row("  remedy:", f.Remedy)
		if f.Junctions > 0 {
			t.row("  affects:", doctorCount(f.Junctions, "junction"))
		}
		for _, e := range f.Examples {
			t.row("", e.Path, e.Detail)
		}
		if more := f.Junctions - len(f.Examples); more > 0 {
			t.row("", fmt.Sprintf("and %d more; --examples 0 lists all", more))
		}
		t.row()
	}
	summary := fmt.Sprintf("checked %s, %s and %s: %s, %s", doctorCount(r.Junctions, "junction"), doctorCount(r.NSDBs, "NSDB"),
		doctorCount(r.Servers, "file server"), doctorCount(r.Faults, "fault"), doctorCount(r.Warnings, "warning"))
	if r.Ignored > 0 {
		summary += fmt.Sprintf(", %d ignored", r.Ignored)
	}
	t.row(summary)
}

func doctorCount(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}
