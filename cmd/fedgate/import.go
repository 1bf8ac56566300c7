package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/manage/importer"
	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/pathname"
)

const importHelp = "\n\nEverything is read and checked before anything changes, and existing junctions are never overwritten.\n" +
	"What a referral cannot carry is reported. If entries were left out, the rest is imported and the exit status is 1."

func (a *app) importCommand() *cobra.Command {
	exports := a.importFrom(&cobra.Command{
		Use:   "exports SOURCE...",
		Short: "Import the refer= options of exports files",
		Long:  "Import the refer= options of exports files and exports.d directories. Paths count from the fsid=0 export.",
		Args:  cobra.MinimumNArgs(1),
	}, importer.Exports)
	xattr := a.importFrom(&cobra.Command{
		Use:   "xattr DIRECTORY",
		Short: "Import a tree of nfsref, fedfs-utils or NFS-Ganesha junctions",
		Long:  "Import the junctions of nfsref, fedfs-utils or NFS-Ganesha. DIRECTORY stands for the root. Run it as root.",
		Args:  cobra.ExactArgs(1),
	}, func(args []string, under pathname.Path) (*importer.Result, error) {
		return importer.Xattr(args[0], under)
	})
	return group("import", "Make junctions from autofs maps, exports files or junctions on disk", a.importAutofsCommand(), exports, xattr)
}

func (a *app) importAutofsCommand() *cobra.Command {
	var (
		master      string
		definitions []string
	)
	cmd := a.importFrom(&cobra.Command{
		Use:   "autofs SOURCE [LDIF...]",
		Short: "Import automounter maps",
		Long: "Import a master map with the maps that it names, a single map, or an LDIF dump. Further dumps can hold maps\n" +
			"that the first source names. NIS and LDAP are never asked, and program maps are never run.",
		Args: cobra.MinimumNArgs(1),
	}, func(args []string, under pathname.Path) (*importer.Result, error) {
		cfg := importer.AutofsConfig{Sources: args, Master: master, Variables: map[string]string{}, Under: under}
		for _, definition := range definitions {
			name, value, ok := strings.Cut(definition, "=")
			if !ok || name == "" {
				return nil, usagef("-D %q is not of the form NAME=VALUE", definition)
			}
			cfg.Variables[name] = value
		}
		return importer.Autofs(cfg)
	})
	cmd.Flags().StringArrayVarP(&definitions, "define", "D", nil, "give a variable of the maps a value, as `NAME=VALUE`; may be repeated")
	cmd.Flags().StringVar(&master, "master", "", "`DN` of the master map, if a dump holds several")
	return cmd
}

// importFrom completes cmd, which imports what read finds.
func (a *app) importFrom(cmd *cobra.Command, read func(args []string, under pathname.Path) (*importer.Result, error)) *cobra.Command {
	var (
		run   changeRun
		under string
	)
	cmd.Long += importHelp
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		top, err := pathname.Parse(under)
		if err != nil {
			return usagef("--under: %w", err)
		}
		found, err := read(args, top)
		if err != nil {
			return err
		}
		run.findings = found.Findings
		m := manifest.Manifest{Version: manifest.Version, Junctions: found.Junctions}
		if err = run.call(a, cmd, manage.ApplyRequest{Mode: manifest.Import, Manifest: m}); err == nil && len(m.Junctions) == 0 {
			err = fmt.Errorf("%s holds nothing to import", args[0])
		}
		return err
	}
	run.addFlags(cmd.Flags())
	cmd.Flags().StringVar(&under, "under", "/", "put everything below this `PATH` of the namespace")
	return cmd
}
