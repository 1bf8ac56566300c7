package main

import "github.com/spf13/cobra"

func (a *app) referralCommands() []*cobra.Command { return nil }
