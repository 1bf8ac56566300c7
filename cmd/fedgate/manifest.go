package main

import (
	"bufio"
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/textfile"
)

func (a *app) exportCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "export",
		Short: "Print the namespace and its stored settings as a file for apply",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			m, err := control.Export.Call(cmd.Context(), a.gateway(), control.None{})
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
}

const applyHelp = `Make the gateway match a namespace file, or with -, standard input. The whole file is checked
before anything changes, and nothing is deleted without --prune. The file is TOML, with these keys:

  version, domains, directories, drained
  [[junction]], [[replication]]  path, and one of: contents; fileset; fsn and nsdb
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
			m, whole, err := manifest.Parse(name, text)
			switch {
			case err != nil:
				return err
			case !prune:
				return run.call(cmd.Context(), a, manage.ApplyRequest{Mode: manifest.Merge, Manifest: *m})
			case !whole:
				return fmt.Errorf("%s may be cut short, and --prune would delete what is missing; a whole file has %s as its last line", name, manifest.EndMark)
			case m.IsEmpty() && !allowEmpty && !run.dryRun:
				return fmt.Errorf("%s lists no junction, directory or domain, so --prune would empty the namespace; if that is meant, add --allow-empty", name)
			}
			return run.call(cmd.Context(), a, manage.ApplyRequest{Mode: manifest.Prune, Manifest: *m})
		},
	}
	run.addFlags(cmd.Flags())
	cmd.Flags().BoolVar(&prune, "prune", false, "delete whatever the file does not list")
	cmd.Flags().BoolVar(&allowEmpty, "allow-empty", false, "let --prune empty the namespace")
	return cmd
}
