package main

import (
	"cmp"
	"fmt"
	"path"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/pathname"
)

func (a *app) mvCommand() *cobra.Command {
	var request manage.RenameRequest
	cmd := &cobra.Command{
		Use:   "mv OLD NEW",
		Short: "Rename or move a junction, a link or a whole directory",
		Long: "Rename or move a junction, a link or a whole directory, in one step. NEW is the whole new path, which must not\n" +
			"exist; its parents are made. No data moves: for that, see `fedgate location replace`.",
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			paths, err := parseEach(args, pathname.Parse)
			if err = cmp.Or(err, checkWhole(args[1], args[0])); err != nil {
				return err
			}
			request.From, request.To = paths[0], paths[1]
			return tell(a, cmd, control.Rename, request)
		},
	}
	cmd.Flags().BoolVar(&request.LeaveLink, "leave-link", false, "keep the old path working, with a symbolic link")
	return cmd
}

// checkWhole refuses a new path that ends in a slash. To mv(1) and ln(1) that means "into this directory",
// and here the entry would take the directory's own name.
func checkWhole(to, from string) error {
	if !strings.HasSuffix(to, "/") {
		return nil
	}
	return usagef("%q ends in a slash; give the whole new path, such as %q", to, to+path.Base(from))
}

func (a *app) lnCommand() *cobra.Command {
	var request manage.LinkRequest
	cmd := &cobra.Command{
		Use:   "ln TARGET PATH",
		Short: "Make a symbolic link, and its parent directories",
		Long: "Make a symbolic link at PATH, and its parent directories. TARGET is kept as it is written, and clients follow it.\n" +
			"A relative one starts from the link's directory, and so works wherever the namespace is mounted.",
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			request.Target = args[0]
			request.Path, err = pathname.Parse(args[1])
			if err = cmp.Or(err, pathname.CheckTarget(request.Target), checkWhole(args[1], args[0])); err != nil { // JSON would mend what is not UTF-8
				return err
			}
			return tell(a, cmd, control.Link, request)
		},
	}
	cmd.Flags().BoolVarP(&request.Force, "force", "f", false, "replace a link that is at PATH, in one step")
	return cmd
}

func (a *app) rmCommand() *cobra.Command {
	var (
		request manage.RemoveRequest
		dryRun  bool
	)
	cmd := &cobra.Command{
		Use:   "rm PATH",
		Short: "Remove a junction, a link or an empty directory, or with -r a subtree",
		Long: "Remove a junction, a link or an empty directory, or with -r a directory and all below it. That is one change,\n" +
			"which `fedgate undo` takes back. Nothing is deleted from LDAP or from a file server.",
		Args: cobra.ExactArgs(1),
	}
	cmd.Flags().BoolVarP(&request.Recursive, "recursive", "r", false, "remove all that is below PATH too")
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "list what would go, and remove nothing")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if request.Path, err = pathname.Parse(args[0]); err != nil {
			return err
		}
		route := control.Remove
		if dryRun {
			route = control.PlanRemove
		}
		var result manage.Result
		progress := a.track(dryRun)
		err = progress.end(cmd.Context(), route.Call(cmd.Context(), a.gateway(), request, func(e manage.ApplyEvent) error {
			progress.note(e)
			result.Changes = append(result.Changes, e.Changes...)
			return nil
		}))
		result.Number = progress.number
		if result.Changed = len(result.Changes) > 0 && !dryRun; err != nil && !result.Changed || progress.overruled {
			return err
		}
		return cmp.Or(show(a, result, func(t *table) { printRemoval(t, result, dryRun) }), err)
	}
	return cmd
}

func printRemoval(t *table, r manage.Result, dryRun bool) {
	counts := map[manifest.ObjectKind]int{}
	for _, c := range r.Changes {
		counts[c.Kind]++
	}
	var amounts []string
	for _, kind := range []manifest.ObjectKind{manifest.JunctionObject, manifest.LinkObject, manifest.DirectoryObject, manifest.DomainObject, manifest.GrantObject} {
		if n := counts[kind]; n == 1 {
			amounts = append(amounts, fmt.Sprint("1 ", kind))
		} else if n > 1 {
			amounts = append(amounts, strings.Replace(fmt.Sprintf("%d %ss", n, kind), "ys", "ies", 1))
		}
	}
	if dryRun {
		printChanges(t, "", r.Changes, 0)
		t.row("dry run: would remove " + strings.Join(amounts, ", "))
	} else if r.Changed {
		listed := min(len(r.Changes), maxRepeats)
		printChanges(t, "", r.Changes[:listed], len(r.Changes)-listed)
		t.row("removed " + strings.Join(amounts, ", "))
		printWayBack(t, r.Number, r.Changes)
	}
}
