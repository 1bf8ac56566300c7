package main

import "github.com/spf13/cobra"

func (a *app) manualCommands() []*cobra.Command { return nil }
