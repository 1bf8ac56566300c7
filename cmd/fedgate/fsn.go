package main

import "github.com/spf13/cobra"

func (a *app) filesetCommands() []*cobra.Command { return nil }
