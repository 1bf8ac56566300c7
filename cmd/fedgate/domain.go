package main

import "github.com/spf13/cobra"

func (a *app) domainCommands() []*cobra.Command { return nil }
