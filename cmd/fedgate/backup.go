package main

import (
	"context"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/namespace/store/backup"
)

func (a *app) backupCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "backup FILE",
		Short: "Save everything that the gateway stores",
		Long: "Save the namespace, the built-in NSDB and the stored settings, as they are at one moment.\n" +
			"An earlier backup in FILE is replaced only when the new one is whole. With -, write to standard output.",
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			save := func(w io.Writer) error {
				return a.warn(a.gateway().Backup(cmd.Context(), func(r io.Reader) error { return backup.Verify(io.TeeReader(r, w)) }))
			}
			if args[0] != "-" {
				return backup.Save(args[0], save)
			}
			if out, ok := a.stdout.(*os.File); ok && term.IsTerminal(int(out.Fd())) {
				return usagef("a backup is not text; name a file, or redirect standard output")
			}
			return save(a.stdout)
		},
	}
}

func (a *app) restoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore FILE",
		Short: "Replace everything that the gateway stores with a backup",
		Long: "Replace the namespace, the built-in NSDB and the stored settings with a backup, in one step, on all\n" +
			"gateways of the group. Identities are kept, so mounts of the backup's namespace survive.\n" +
			"The whole file is checked before anything changes. With -, read standard input.",
		Args: cobra.ExactArgs(1),
	}
	force := cmd.Flags().Bool("force", false, "replace a namespace that is in use")
	dryRun := cmd.Flags().Bool("dry-run", false, "only check the file and say what it holds")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		info, err := a.uploadBackup(cmd.Context(), args[0], cmd.InOrStdin(), *dryRun)
		if err == nil && !*dryRun {
			_, err = control.Restore.Call(cmd.Context(), a.gateway(), manage.RestoreRequest{SHA256: info.SHA256, Force: *force})
		}
		if err != nil {
			return err
		}
		return show(a, info, func(t *table) {
			t.row("namespace:", info.Namespace)
			t.row("last change:", info.Changed.Format(time.RFC3339))
			t.row("directories:", info.Directories)
			t.row("junctions:", info.Junctions)
		})
	}
	return cmd
}

func (a *app) uploadBackup(ctx context.Context, path string, stdin io.Reader, onlyCheck bool) (manage.BackupInfo, error) {
	if path == "-" {
		return a.gateway().Upload(ctx, stdin, onlyCheck)
	}
	file, err := os.Open(path)
	if err != nil {
		return manage.BackupInfo{}, err
	}
	defer func() { _ = file.Close() }()
	return a.gateway().Upload(ctx, file, onlyCheck)
}
