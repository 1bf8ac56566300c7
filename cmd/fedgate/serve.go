package main

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"runtime"
	"syscall"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/gateway"
)

// shutdownGrace is how long calls in flight may take after a signal to stop.
const shutdownGrace = 20 * time.Second

func (a *app) serveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the gateway",
		Long: "Run the gateway. Each flag but --config is also a key of the configuration file, and overrides it.\n" +
			"SIGHUP reads the file again, and applies the settings that are marked (reloaded).",
		Args: cobra.NoArgs,
	}
	file := cmd.Flags().String("config", "", "TOML configuration `file`")
	settings := newSettingFlags(cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return a.serve(cmd.Context(), func() (gateway.Config, error) { return a.config(*file, settings) })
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

func (a *app) serve(ctx context.Context, config func() (gateway.Config, error)) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)

	cfg, err := config()
	if err != nil {
		return err
	}
	defer runtime.KeepAlive(newBallast())
	g, err := gateway.Start(ctx, cfg)
	if err != nil {
		return err
	}
	a.notify(daemon.SdNotifyReady)
	heap, fitter := time.NewTicker(heapInterval), heapFitter{}
	defer heap.Stop()
	for err == nil && ctx.Err() == nil {
		select {
		case <-heap.C:
			fitter.fit()
		case <-ctx.Done():
		case err = <-g.Failed():
		case <-hangups:
			_ = g.Reload(config) // it logs what came of it
		}
	}
	a.notify(daemon.SdNotifyStopping)
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownGrace)
	defer cancel()
	return errors.Join(err, g.Shutdown(ctx))
}

// notify tells systemd, if that started us.
func (a *app) notify(state string) {
	if _, err := daemon.SdNotify(false, state); err != nil {
		a.complain("warning", "telling systemd: "+err.Error())
	}
}
