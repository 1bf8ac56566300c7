package main

import (
	"context"
	"errors"
	"time"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/gateway"
)

// shutdownGrace is how long calls in flight may take after a signal to stop.
const shutdownGrace = 20 * time.Second

func (a *app) serveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the gateway",
		Long:  "Run the gateway. Each flag but --config is also a key of the configuration file, and overrides it.",
		Args:  cobra.NoArgs,
	}
	file := cmd.Flags().String("config", "", "TOML configuration `file`")
	settings := newSettingFlags(cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		cfg, err := a.config(*file, settings)
		if err != nil {
			return err
		}
		return serve(cmd.Context(), cfg)
	}
	return cmd
}

// config returns the settings: the defaults, then the file, then the environment and the flags.
func (a *app) config(file string, flags *settingFlags) (cfg gateway.Config, err error) {
	cfg = gateway.DefaultConfig()
	if file != "" {
		if cfg, err = gateway.LoadConfig(file); err != nil {
			return cfg, err
		}
	}
	flags.override(&cfg)
	cfg.State = a.stateDir(cfg.State)
	if err := cfg.Check(); err != nil && file == "" {
		return cfg, usageError{err}
	}
	return cfg, nil
}

func serve(ctx context.Context, cfg gateway.Config) error {
	g, err := gateway.Start(ctx, cfg)
	if err != nil {
		return err
	}
	select {
	case <-ctx.Done():
	case err = <-g.Failed():
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownGrace)
	defer cancel()
	return errors.Join(err, g.Shutdown(ctx))
}
