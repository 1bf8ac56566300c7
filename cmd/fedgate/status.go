package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/statedir"
	"github.com/fedgate/fedgate/internal/namespace/store/etcdstore"
	"github.com/fedgate/fedgate/internal/observe"
)

func (a *app) statusCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "status", Short: "Show how the gateway is", Args: cobra.NoArgs}
	check := cmd.Flags().Bool("check", false, "show only what needs attention, and exit 1 if anything does")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *check {
			return a.checkStatus(cmd.Context())
		}
		return ask(a, cmd, control.GetStatus, control.None{}, printStatus)
	}
	return cmd
}

func (a *app) checkStatus(ctx context.Context) error {
	s, err := control.GetStatus.Call(ctx, a.gateway(), control.None{})
	if err != nil {
		return err
	} else if s.Attention == nil {
		return fmt.Errorf("the gateway runs %s, which cannot be checked; restart it with this release", s.Version)
	}
	err = show(a, s, func(t *table) {
		if len(s.Attention) == 0 {
			t.row("ok")
		}
		for _, c := range s.Attention {
			t.row("problem:", c.Problem)
			t.row("remedy:", c.Remedy)
		}
	})
	if err == nil && len(s.Attention) > 0 {
		err = errors.New("the gateway needs attention")
	}
	return err
}

func printStatus(t *table, s observe.Status) {
	t.row("version:", s.Version)
	t.row("running:", fmt.Sprintf("for %s, as process %d", time.Since(s.Started).Round(time.Second), s.PID))
	if len(s.Attention) > 0 {
		t.row("attention:", "needed (--check says for what)")
	}
	t.row("state:", s.State)
	t.row("nfs:", strings.Join(s.NFS, " "))
	if s.Admin != "" {
		t.row("admin:", s.Admin)
	}
	if s.HTTP != "" {
		t.row("http:", s.HTTP)
	}
	if s.API != "" {
		t.row("api:", s.API)
	}
	if s.UserSocket != "" {
		t.row("user socket:", s.UserSocket)
	}
	t.row("namespace:", s.Namespace)
	t.row("directories:", s.Directories)
	t.row("junctions:", s.Junctions)
	if s.Unreachable > 0 {
		t.row("unreachable:", fmt.Sprintf("%d of them; `fedgate find --unreachable` lists those", s.Unreachable))
	}
	t.row("revision:", s.Revision)
	showStore(t, s.Store)
	t.row("connections:", s.Connections)
	t.row("clients:", s.Clients)
	t.row("sessions:", s.Sessions)
	for _, k := range s.Kerberos {
		t.row("kerberos:", fmt.Sprintf("%s: %d contexts, %d accepted, %d refused, %d replayed", k.Service, k.Contexts, k.Accepted, k.Refused, k.Replayed))
	}
	for _, c := range observe.KeytabConcerns(s.Kerberos) {
		t.row("problem:", c.Problem)
		t.row("remedy:", c.Remedy)
	}
	if s.Group != nil {
		showGroupStatus(t, s)
	}
}

func showGroupStatus(t *table, s observe.Status) {
	g := s.Group
	meaning := map[etcdstore.State]string{
		etcdstore.Current:    "following " + g.Member,
		etcdstore.CatchingUp: "reading the changes that it missed",
		etcdstore.CutOff:     "serving from memory, and refusing changes",
		etcdstore.LocalCopy:  "running from the local copy, which may be out of date, and refusing changes",
		etcdstore.Diverged:   "serving the namespace as it was, and refusing changes",
	}
	t.row("etcd:", fmt.Sprintf("%s for %s: %s", g.State, time.Since(g.Since).Round(time.Second), meaning[g.State]))
	t.row("prefix:", g.Prefix)
	if g.Problem != "" {
		t.row("problem:", g.Problem)
	}
	if g.Ours != nil && g.Theirs != nil {
		showSides(t, *g.Ours, *g.Theirs)
	} else if g.State == etcdstore.Diverged {
		t.row("next:", "`fedgate group push --dry-run` shows both sides, or why it cannot, and changes nothing")
	}
	for _, name := range g.Disputes {
		t.row("problem:", name+" may have changes that etcd has lost, so this namespace may be old, and takes no changes")
		t.row("remedy:", "`fedgate status` on "+name+" says how to go on")
	}
	if g.CopyProblem != "" {
		t.row("local copy:", g.CopyProblem)
	}
	for _, gateway := range g.Gateways {
		presence := "not in touch with etcd"
		if gateway.Self {
			presence = "this one"
		} else if gateway.Up {
			presence = "up"
		}
		if gateway.Format < namespace.FormatVersion {
			presence += ", of an older release"
		}
		t.row("gateway:", fmt.Sprintf("%s (%s), changes behind: %d", gateway.Name, presence, gateway.Lag))
	}
}

func showStore(t *table, h statedir.Health) {
	if h.OldFormat != "" {
		t.row("history:", "none yet: "+h.OldFormat)
	}
	if h.Backup.File != "" {
		t.row("own backup:", h.Backup.File)
	}
	for _, trouble := range h.Troubles {
		t.row("problem:", trouble.Problem)
		t.row("remedy:", trouble.Remedy)
	}
}
