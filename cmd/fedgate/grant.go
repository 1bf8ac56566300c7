package main

import (
	"time"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
)

func (a *app) grantCommand() *cobra.Command {
	add := &cobra.Command{
		Use:   "add NAME PATH --role read|write|admin",
		Short: "Give a name a role on an entry and on all below it",
		Long: "Give a name a role on an entry and on all below it, in place of any that it has on that entry. NAME is a Kerberos\n" +
			"principal such as NAME@REALM, or token:NAME, user:NAME or group:NAME. The role write may change entries and their\n" +
			"locations; admin also grants and mount options, and on /, everything else.",
		Args: cobra.ExactArgs(2),
	}
	role := add.Flags().String("role", "", "read, write or admin")
	_ = add.MarkFlagRequired("role")
	add.RunE = func(cmd *cobra.Command, args []string) (err error) {
		grant := namespace.Grant{Name: args[0]}
		if grant.Role.UnmarshalText([]byte(*role)) != nil || grant.Role == namespace.NoRole {
			return usagef("--role: %q is not one of read, write and admin", *role)
		} else if grant.Path, err = pathname.Parse(args[1]); err != nil {
			return err
		}
		return tell(a, cmd, control.AddGrant, grant)
	}
	return group("grant", "Let others work on a part of the namespace", add, &cobra.Command{
		Use:   "rm NAME PATH",
		Short: "Take a grant away; no undo gives it back",
		Args:  cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			path, err := pathname.Parse(args[1])
			if err != nil {
				return err
			}
			return tell(a, cmd, control.RemoveGrant, manage.GrantRequest{Name: args[0], Path: path})
		},
	}, &cobra.Command{
		Use:   "ls",
		Short: "List the grants on the entries that you may read",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return ask(a, cmd, control.ListGrants, control.None{}, func(t *table, grants []namespace.Grant) {
				for _, g := range grants {
					t.row(g.Path, g.Role, g.Name)
				}
			})
		},
	})
}

func (a *app) tokenCommand() *cobra.Command {
	create := &cobra.Command{
		Use:   "create NAME",
		Short: "Make a token, and print its secret, once",
		Long: "Make a token, and print its secret, once. The gateway keeps only a hash. The holder puts the secret in\n" +
			"$" + tokenVariable + ", and has the rights that `fedgate grant add token:NAME` gives.",
		Args: cobra.ExactArgs(1),
	}
	life := create.Flags().String("expires", "", "the `DURATION` that it is good for, such as 90d or 12h (default: until it is removed)")
	create.RunE = func(cmd *cobra.Command, args []string) (err error) {
		request := manage.CreateTokenRequest{Name: args[0]}
		if cmd.Flags().Changed("expires") {
			if request.LifeSeconds, err = parseSpan("--expires", *life); err != nil {
				return err
			}
		}
		token, err := control.CreateToken.Call(cmd.Context(), a.gateway(), request)
		if a.warn(token.Result, err) != nil {
			return err
		}
		return show(a, token, func(t *table) { t.row(token.Secret) })
	}
	return group("token", "Make and revoke secrets for logging in", create, &cobra.Command{
		Use:   "rm NAME",
		Short: "Revoke a token; no undo gives it back",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return tell(a, cmd, control.RemoveToken, manage.TokenRequest{Name: args[0]})
		},
	}, &cobra.Command{
		Use:   "ls",
		Short: "List the tokens",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return ask(a, cmd, control.ListTokens, control.None{}, func(t *table, tokens []manage.Token) {
				for _, token := range tokens {
					end := "does not expire"
					if !token.Expires.IsZero() {
						end = map[bool]string{false: "expires ", true: "expired "}[token.Expired] + token.Expires.Local().Format(time.RFC3339)
					}
					t.row(token.Name, "made "+token.Created.Local().Format(time.RFC3339), end)
				}
			})
		},
	})
}
