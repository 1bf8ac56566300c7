package main

import "github.com/spf13/cobra"

func (a *app) adminCommands() []*cobra.Command { return nil }
