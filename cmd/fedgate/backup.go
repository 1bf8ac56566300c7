package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/namespace/store/backup"
)

func (a *app) backupCommands() []*cobra.Command {
	return []*cobra.Command{a.backupCommand(), a.restoreCommand()}
}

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
				return saveBackup(args[0], save)
			}
			if out, ok := a.stdout.(*os.File); ok && term.IsTerminal(int(out.Fd())) {
				return usagef("a backup is not text; name a file, or redirect standard output")
			}
			return save(a.stdout)
		},
	}
}

// saveBackup leaves either the whole of what save writes at path, or what was there.
func saveBackup(path string, save func(io.Writer) error) error {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() { // a pipe or a device
		file, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		return errors.Join(save(file), file.Close())
	}
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	if err := checkReplaceable(path); err != nil {
		return err
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer func() { _ = dir.Close() }()
	file, err := os.CreateTemp(dir.Name(), ".fedgate-backup")
	if err != nil {
		return err
	}
	if err = errors.Join(save(file), file.Sync(), file.Close()); err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil {
		_ = os.Remove(file.Name())
		return err
	}
	return dir.Sync()
}

// checkReplaceable keeps a slip of the hand from replacing, say, the gateway's store.
func checkReplaceable(path string) error {
	file, err := os.Open(path)
	if errors.Is(err, os.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	if !backup.Resembles(file) {
		return fmt.Errorf("%s exists and is not a backup; remove it, or name another file", path)
	}
	return nil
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
			_, err = control.Restore.Call(cmd.Context(), a.gateway(), control.RestoreRequest{SHA256: info.SHA256, Force: *force})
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

func (a *app) uploadBackup(ctx context.Context, path string, stdin io.Reader, onlyCheck bool) (control.BackupInfo, error) {
	if path == "-" {
		return a.gateway().Upload(ctx, stdin, onlyCheck)
	}
	file, err := os.Open(path)
	if err != nil {
		return control.BackupInfo{}, err
	}
	defer func() { _ = file.Close() }()
	return a.gateway().Upload(ctx, file, onlyCheck)
}
