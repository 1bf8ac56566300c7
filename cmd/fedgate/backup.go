package main

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/api/peer"
	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/namespace/store/backup"
)

func (a *app) backupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "backup FILE",
		Short: "Save everything that the gateway stores",
		Long: "Save the namespace, the built-in NSDB, the stored settings and the history, as they are at one moment.\n" +
			"An earlier backup in FILE is replaced only when the new one is whole, and not by that of an empty, an\n" +
			"older or another namespace. With -, write to standard output.",
		Args: cobra.ExactArgs(1),
	}
	force := cmd.Flags().Bool("force", false, "replace a better backup too, and keep it under another name")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		save := func(w io.Writer) error {
			defer a.meanwhile("saving")()
			return a.warn(a.gateway().Backup(cmd.Context(), func(r io.Reader) error { return backup.Verify(io.TeeReader(r, w)) }))
		}
		if args[0] != "-" {
			result, err := manage.SaveBackup(args[0], *force, save)
			if a.warn(result, err) != nil {
				return err
			}
			result.Changed = true
			return show(a, result, func(*table) {})
		}
		if isTerminal(a.stdout) {
			return usagef("a backup is not text; name a file, or redirect standard output")
		}
		return save(a.stdout)
	}
	return cmd
}

// restoreReport is the result of restore.
type restoreReport struct {
	manage.BackupInfo
	ChangedAnything bool     `json:"changed_anything"`
	Number          uint64   `json:"number,omitempty"`
	Kept            []string `json:"kept,omitempty"`
	// Offline is the state directory, if no gateway was running.
	Offline string `json:"offline,omitempty"`
}

func (a *app) restoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore FILE",
		Short: "Replace everything that the gateway stores with a backup",
		Long: "Replace the namespace, the built-in NSDB and the stored settings with a backup, in one step, on all\n" +
			"gateways of the group. With no gateway running, restore into the state directory.\n" +
			"Identities are kept, so mounts of the backup's namespace survive. The whole file is checked before\n" +
			"anything changes, and what it replaces is kept in a file. With -, read standard input.",
		Args: cobra.ExactArgs(1),
	}
	force := cmd.Flags().Bool("force", false, "replace a namespace that is in use")
	dryRun := cmd.Flags().Bool("dry-run", false, "only check the file, and show what it would change")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		ctx, file := cmd.Context(), os.Stdin
		if args[0] != "-" {
			if file, err = os.Open(args[0]); err != nil {
				return err
			}
			defer func() { _ = file.Close() }()
		}
		// The gateway answers only once it has been sent all of a file.
		body := bufio.NewReader(file)
		if err := backup.CheckStart(body); errors.Is(err, backup.ErrInvalid) && !backup.Resembles(body) {
			return fmt.Errorf("%w; nothing was changed\n%s", err, otherKinds)
		} else if err != nil {
			return fmt.Errorf("%w; nothing was changed", err)
		}
		var (
			report restoreReport
			result manage.Result
		)
		done := a.meanwhile(map[bool]string{true: "checking the backup", false: "restoring"}[*dryRun])
		report.BackupInfo, err = a.gateway().Upload(ctx, body, *dryRun)
		if errors.Is(err, failure.ErrNotRunning) {
			err = a.offline(cmd, *dryRun, func(o *manage.Offline) (err error) {
				report.Offline = a.statePath()
				report.BackupInfo, result, err = o.Restore(ctx, body, *dryRun, *force)
				return err
			})
		} else if err == nil && !*dryRun {
			result, err = control.Restore.Call(ctx, a.gateway(), manage.RestoreRequest{SHA256: report.SHA256, Force: *force})
			if err != nil && ctx.Err() != nil {
				err = fmt.Errorf("%w\nthe gateway has the old namespace or the whole backup; `fedgate log` shows which\n"+
					"either way, a copy of the old one may be in kept/, in its state directory", err)
			}
		}
		if done(); a.warn(result, err) != nil {
			return err
		}
		report.ChangedAnything, report.Number, report.Kept = !*dryRun, result.Number, result.Kept
		return show(a, report, func(t *table) { report.print(t, *dryRun) })
	}
	return cmd
}

func (r *restoreReport) print(t *table, dryRun bool) {
	t.row("namespace:", r.ID)
	t.row("last change:", r.Changed.Format(time.RFC3339))
	t.row("directories:", r.Directories)
	t.row("junctions:", r.Junctions)
	if r.Live != nil && dryRun {
		t.row("would replace:", r.Live)
	} else if r.Live != nil {
		t.row("replaced:", r.Live)
	}
	if r.LiveIsNewer {
		t.row("note:", fmt.Sprintf("that is newer than the backup, by %s", wholeSeconds(r.Live.Changed.Sub(r.Changed))))
	}
	printKept(t, r.Kept)
	if r.Offline != "" && !dryRun {
		t.row("next:", "no gateway is running in "+r.Offline+"; start it")
	}
	if r.Live != nil && dryRun {
		printDifferences(t, r.Differences, r.Omitted)
	}
}

func printDifferences(t *table, changes []manifest.Change, omitted int) {
	t.row(fmt.Sprintf("%d differences", len(changes)+omitted))
	printChanges(t, "", changes, omitted)
}

// otherKinds is for a file that restore is given in place of a backup.
const otherKinds = "a namespace file is for `fedgate apply`\n" +
	"to go back to a copy of fedgate.db, stop the gateway, run `fedgate reset --force`, which keeps its store, and put the copy in the state directory under that name"

func printKept(t *table, files []string) {
	for _, file := range files {
		t.row("kept:", file)
	}
}

func (a *app) resetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "reset",
		Short: "Let a stopped gateway start with a new, empty namespace",
		Long: "Let a stopped gateway start with a new, empty namespace. A gateway does not do that by itself in a state\n" +
			"directory that has held one, since every mount would go stale. Whatever the directory has is kept in a file.\n" +
			"etcd is not touched: a gateway of a group takes the group's namespace if there is one.",
		Args: cobra.NoArgs,
	}
	force := cmd.Flags().Bool("force", false, "also if the directory has a namespace that can be used")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return a.offline(cmd, false, func(o *manage.Offline) error {
			result, err := o.Reset(cmd.Context(), *force)
			if err != nil {
				return err
			}
			return show(a, result, func(t *table) {
				printKept(t, result.Kept)
				t.row("next:", "start the gateway")
			})
		})
	}
	return cmd
}

// offline works on the state directory itself. As root it first becomes the directory's owner,
// so that the gateway can use what it writes.
func (a *app) offline(cmd *cobra.Command, onlyLook bool, use func(*manage.Offline) error) error {
	if len(a.gatewayURLs()) > 0 {
		return usagef("%s works on a state directory of this machine, not through a gateway; name the directory with --state alone", cmd.CommandPath())
	}
	by, _ := peer.Self().Author(cmd.Context()) // it fails only for others than the owner
	by.Via, by.What = "offline", cmd.Name()
	by.Gateway, _ = os.Hostname()
	path := a.statePath()
	info, err := os.Stat(path)
	if errors.Is(err, os.ErrNotExist) && onlyLook {
		if path, err = os.MkdirTemp("", "fedgate"); err != nil {
			return err
		}
		defer func() { _ = os.RemoveAll(path) }()
	} else if err == nil && os.Geteuid() == 0 {
		if owner := info.Sys().(*syscall.Stat_t); owner.Uid != 0 {
			if err := cmp.Or(syscall.Setgroups(nil), syscall.Setgid(int(owner.Gid)), syscall.Setuid(int(owner.Uid))); err != nil {
				return fmt.Errorf("becoming the owner of %s: %w", path, err)
			}
		}
	}
	o, err := manage.OpenOffline(cmd.Context(), path, by)
	if err != nil {
		return err
	}
	isNew := o.IsNew()
	if err = errors.Join(use(o), o.Close()); err == nil && isNew {
		return a.warn(manage.Result{Warnings: []string{
			"no gateway has used " + a.statePath() + " before; if you meant another state directory, name it with --state"}}, nil)
	}
	return err
}
