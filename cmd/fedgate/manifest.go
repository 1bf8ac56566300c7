package main

import (
	"bufio"
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/textfile"
)

const ifRevisionFlag = "if-revision"

func (a *app) exportCommand() *cobra.Command {
	var format exportFormat
	cmd := &cobra.Command{
		Use:   "export [PATH]",
		Short: "Print the namespace and its stored settings as a file for apply",
		Long: "Print the namespace and its stored settings as a file for apply. With PATH, print only what is at or below it;\n" +
			"such a file says so, and apply then leaves the rest alone, also with --prune.\n" +
			"With --format autofs, write the junctions and their mount options as automounter maps.",
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			path, err := optionalPath(args)
			if err = cmp.Or(format.check(), err); err != nil {
				return err
			} else if format.name == "autofs" {
				return a.exportMaps(cmd, path, format)
			}
			// Before the export, so that the file is at least as new.
			if isTerminal(a.stderr) && !isTerminal(a.stdout) {
				if s, err := control.GetStatus.Call(cmd.Context(), a.gateway(), control.None{}); err == nil && s.Revision > 0 {
					defer a.complain("note", fmt.Sprintf("this is revision %d; `apply --if-revision %d` refuses the file once it is stale", s.Revision, s.Revision))
				}
			}
			m, err := a.export(cmd, path)
			switch {
			case err != nil:
				return err
			case a.json:
				return show(a, m, nil)
			}
			out := bufio.NewWriter(a.stdout)
			return cmp.Or(m.Write(out), out.Flush())
		},
	}
	format.addFlags(cmd)
	return cmd
}

func (a *app) export(cmd *cobra.Command, path pathname.Path) (manifest.Manifest, error) {
	defer a.meanwhile("exporting")()
	return control.Export.Call(cmd.Context(), a.gateway(), manage.ExportRequest{Path: path})
}

const applyHelp = `Make the gateway match a namespace file, or with -, standard input. The whole file is checked
before anything changes, and nothing is deleted without --prune. The file is TOML, with these keys:

  version, under, domains, directories, drained
  [[junction]], [[replication]]  path, and one of: contents; fileset; fsn and nsdb
  [[junction]], [[directory]]    path, options (with version = 2)
  [[fileset]]                    name, contents
  [[nsdb]]                       name, ca, follow-referrals
  [[site]]                       name, networks, costs
  [end]                          the last line, without which --prune refuses the file

The contents are locations, spread, ttl, annotations and descriptions. In place of locations there can
be tables such as [[junction.location]], with at, annotations, descriptions, and a key for each flag
of "fedgate location set".`

func (a *app) applyCommand() *cobra.Command {
	var (
		run               = changeRun{listChanges: true}
		prune, allowEmpty bool
		under             string
		revision          uint64
		removals          uint
	)
	cmd := &cobra.Command{
		Use:   "apply FILE",
		Short: "Make the gateway match a namespace file",
		Long:  applyHelp,
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			name, text := args[0], ""
			if name == "-" {
				name = "standard input"
				text, err = textfile.ReadFrom(name, cmd.InOrStdin())
			} else {
				text, err = textfile.Read(name)
			}
			if err != nil {
				return err
			}
			done := a.meanwhile("reading")
			m, whole, err := manifest.Parse(name, text)
			if done(); err != nil {
				return err
			}
			if cmd.Flags().Changed("under") {
				top, err := pathname.Parse(under)
				if err != nil {
					return usagef("--under: %w", err)
				} else if m.Under != nil && *m.Under != top {
					return fmt.Errorf("%s describes %q, not %q", name, m.Under, top)
				}
				m.Under = &top
			}
			request := manage.ApplyRequest{Mode: manifest.Prune, Manifest: *m}
			if cmd.Flags().Changed(ifRevisionFlag) {
				request.IfRevision = &revision
			}
			if cmd.Flags().Changed("max-removals") {
				request.MaxRemovals = &removals
			}
			switch {
			case !prune:
				if request.Mode = manifest.Merge; !whole {
					run.mayBeCut = name
				}
			case !whole:
				return fmt.Errorf("%s may be cut short, and --prune would delete what is missing; a whole file has %s as its last line", name, manifest.EndMark)
			case m.IsEmpty() && !allowEmpty && !run.dryRun:
				return fmt.Errorf("%s lists no junction, directory or domain, so --prune would empty %s; if that is meant, add --allow-empty", name, describeTop(m))
			}
			return run.call(a, cmd, request)
		},
	}
	run.addFlags(cmd.Flags())
	cmd.Flags().BoolVar(&prune, "prune", false, "delete whatever the file does not list")
	cmd.Flags().StringVar(&under, "under", "", "touch only what is at or below this `PATH`, and refuse a file that lists anything else")
	cmd.Flags().Uint64Var(&revision, ifRevisionFlag, 0, "refuse the file if what it covers has changed since revision `N`, which status shows")
	cmd.Flags().UintVar(&removals, "max-removals", 0, "refuse the file if it would remove more than `N` objects")
	cmd.Flags().BoolVar(&allowEmpty, "allow-empty", false, "let --prune empty the namespace")
	return cmd
}

func describeTop(m *manifest.Manifest) string {
	if m.Top().IsRoot() {
		return "the namespace"
	}
	return fmt.Sprintf("%q", m.Top())
}
