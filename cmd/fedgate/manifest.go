package main

import "github.com/spf13/cobra"

func (a *app) manifestCommands() []*cobra.Command { return nil }
