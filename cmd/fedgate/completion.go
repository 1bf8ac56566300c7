package main

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/pathname"
)

// A shell waits for its completions, so it gets what has come within these limits.
const (
	completionTimeout = 5 * time.Second
	maxCompletions    = 10_000
)

// completer offers words that may begin with prefix, until offer fails.
type completer func(ctx context.Context, args []string, prefix string, offer func(string) error) error

// addCompletions gives each argument and flag that names a path or a file server its completer.
func (a *app) addCompletions(root *cobra.Command) {
	path, host := completer(a.completePath), a.completeHost("")
	for name, each := range map[string][]completer{
		"mv": {path, path}, "ln": {nil, path}, "grant add": {nil, path}, "grant rm": {nil, path},
		"junction add": {path, a.completeHost(":/")}, "location add": {path, a.completeHost(":/")},
		"location set": {path, a.completeLocation}, "location rm": {path, a.completeLocation}, "location replace": {host, host},
		"drain": {host}, "undrain": {host}, "servers": {host},
	} {
		subcommand(root, name).ValidArgsFunction = completeWith(func(args []string) completer {
			if name == "junction add" { // which takes any number of locations
				return each[min(len(args), 1)]
			}
			return append(each, nil)[min(len(args), len(each))]
		})
	}
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		if use := append(strings.Fields(cmd.Use), ""); cmd.ValidArgsFunction == nil && strings.Trim(use[1], "[]") == "PATH" {
			cmd.ValidArgsFunction = completeWith(func(args []string) completer { return map[int]completer{0: path}[len(args)] })
		}
		for flag, c := range map[string]completer{"under": path, "server": host, "mirror": a.completeHost(":/")} {
			_ = cmd.RegisterFlagCompletionFunc(flag, completeWith(func([]string) completer { return c })) // few have the flag
		}
		for _, sub := range cmd.Commands() {
			visit(sub)
		}
	}
	visit(root)
}

// completeWith never fails: without a gateway, there is nothing to offer.
func completeWith(choose func(args []string) completer) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, prefix string) (offers []string, _ cobra.ShellCompDirective) {
		ctx, cancel := context.WithTimeout(cmd.Context(), completionTimeout)
		defer cancel()
		if c := choose(args); c != nil {
			_ = c(ctx, args, prefix, func(word string) error {
				// Others choose these names, and some shells' scripts expand what they are given.
				if strings.HasPrefix(word, prefix) && printable(word) == word && !strings.ContainsAny(word, "$`\\") {
					offers = append(offers, word)
				}
				if len(offers) == maxCompletions {
					return errEnough
				}
				return nil
			})
		}
		if slices.ContainsFunc(offers, func(word string) bool { return strings.HasSuffix(word, "/") }) {
			return offers, cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveNoSpace
		}
		return offers, cobra.ShellCompDirectiveNoFileComp
	}
}

func (a *app) completePath(ctx context.Context, _ []string, prefix string, offer func(string) error) error {
	dir, err := pathname.Parse("/" + prefix[:strings.LastIndex(prefix, "/")+1])
	if err != nil {
		return err
	}
	err = control.List.Call(ctx, a.gateway(), manage.ListRequest{Path: dir}, func(e manage.Entry) error {
		if e.Type == manage.DirectoryEntry {
			return offer(e.Path.String() + "/")
		}
		return offer(e.Path.String())
	})
	return a.orGrants(ctx, err, func(top pathname.Path) error { return offer(top.String() + "/") })
}

// orGrants turns to the tops of a delegate's subtrees, if err says that more was asked for.
func (a *app) orGrants(ctx context.Context, err error, use func(pathname.Path) error) error {
	if err == nil || a.codeOf(err) != failure.Forbidden {
		return err
	}
	grants, err := control.ListGrants.Call(ctx, a.gateway(), control.None{})
	var tops []pathname.Path
	for _, g := range grants {
		if err == nil && !slices.ContainsFunc(tops, g.Path.Within) {
			tops, err = append(tops, g.Path), use(g.Path)
		}
	}
	return err
}

func (a *app) completeHost(suffix string) completer {
	return func(ctx context.Context, _ []string, _ string, offer func(string) error) error {
		below := func(top pathname.Path) error {
			return control.ListHosts.Call(ctx, a.gateway(), manage.PathRequest{Path: top}, func(host string) error {
				if suffix != "" && strings.Contains(host, ":") {
					host = "[" + host + "]"
				}
				return offer(host + suffix)
			})
		}
		return a.orGrants(ctx, below(pathname.Path{}), below)
	}
}

func (a *app) completeLocation(ctx context.Context, args []string, _ string, offer func(string) error) error {
	path, err := pathname.Parse(args[0])
	if err != nil {
		return err
	}
	j, err := control.ShowJunction.Call(ctx, a.gateway(), manage.PathRequest{Path: path})
	for i := 0; err == nil && j.Fileset != nil && i < len(j.Fileset.FSLs); i++ {
		err = offer(j.Fileset.FSLs[i].Location.String())
	}
	return err
}
