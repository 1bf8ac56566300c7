package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/manage/importer"
	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/pathname"
)

const importHelp = "\n\nEverything is read and checked before anything changes, and existing junctions are never overwritten.\n" +
	"What does not carry over is reported. If entries were left out, the rest is imported and the exit status is 1."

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
	fstab := a.importMounts(&cobra.Command{
		Use:   "fstab FILE",
		Short: "Import the NFS lines of an fstab",
		Long:  "Import the NFS lines of a client's fstab, with their mount options. Each mount point becomes a junction.",
		Args:  cobra.ExactArgs(1),
	}, func(args []string, under pathname.Path) (*importer.Result, error) {
		return importer.Fstab(args[0], under)
	})
	return group("import", "Make junctions from autofs maps, an fstab, exports files or junctions on disk", a.importAutofsCommand(), fstab, exports, xattr)
}

func (a *app) importAutofsCommand() *cobra.Command {
	var (
		master      string
		definitions []string
	)
	cmd := a.importMounts(&cobra.Command{
		Use:   "autofs SOURCE [DUMP...]",
		Short: "Import automounter maps",
		Long: "Import a master map with the maps that it names, a single map, or a dump: LDIF, or the output of automount -m\n" +
			"or of ipa automountlocation-tofiles. Mount options are kept. Further dumps, in LDIF or from ypcat -k, can hold\n" +
			"maps that the first source names. NIS and LDAP are never asked, and program maps are never run.",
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

type importReader func(args []string, under pathname.Path) (*importer.Result, error)

const gatewayNamesFlag = "gateway-names"

// importMounts is importFrom for sources that describe what clients mount.
func (a *app) importMounts(cmd *cobra.Command, read importReader) *cobra.Command {
	names := cmd.Flags().String(gatewayNamesFlag, "GATEWAY", "the gateways' `HOST[,HOST...]`, for the commands that set up a client")
	return a.importFrom(cmd, func(args []string, under pathname.Path) (*importer.Result, error) {
		if _, err := parseEach(strings.Split(*names, ","), fedfs.ParseServer); err != nil {
			return nil, usagef("--%s: %w", gatewayNamesFlag, err)
		}
		return read(args, under)
	})
}

// importFrom completes cmd, which imports what read finds.
func (a *app) importFrom(cmd *cobra.Command, read importReader) *cobra.Command {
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
		done := a.meanwhile("reading")
		found, err := read(args, top)
		if done(); err != nil {
			return err
		}
		if found.NoMountPoint && !cmd.Flags().Changed("under") {
			found.Findings = append(found.Findings, manifest.Finding{Source: manifest.Source{File: args[0]},
				Reason: "its keys go into the root, since a single map names no mount point; give that with --under, after `fedgate undo` if they were added"})
		}
		names, _ := cmd.Flags().GetString(gatewayNamesFlag) // only some sources have mounts
		run.findings, run.advice = found.Findings, adviseClients(found, names)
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
