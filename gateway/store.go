package gateway

import (
	"cmp"
	"context"
	"time"

	"github.com/fedgate/fedgate/internal/namespace/statedir"
)

// The defaults of StoreConfig.
const (
	defaultHistoryAge     = Duration(90 * 24 * time.Hour)
	defaultHistoryBytes   = 256 << 20
	defaultBackupInterval = Duration(24 * time.Hour)
)

// StoreConfig holds the settings for the history and for the gateway's own backups.
type StoreConfig struct {
	HistoryAge     Duration `toml:"history-age" help:"how long changes stay in the history"`
	HistoryBytes   int      `toml:"history-bytes" help:"most room that the history takes in the store; the latest change always stays"`
	Backups        int      `toml:"backups" help:"how many backups of its own the gateway keeps in its state directory; 0 for none"`
	BackupInterval Duration `toml:"backup-interval" help:"time between those backups, but for the newest, which follows the changes"`
}

func defaultStoreConfig() StoreConfig {
	return StoreConfig{HistoryAge: defaultHistoryAge, HistoryBytes: defaultHistoryBytes, Backups: 4, BackupInterval: defaultBackupInterval}
}

func (c StoreConfig) check(p *problems) {
	p.unless(c.HistoryAge >= 0, "history-age", "cannot be negative")
	p.count("history-bytes", c.HistoryBytes)
	p.count("backups", c.Backups)
	p.unless(c.BackupInterval >= 0, "backup-interval", "cannot be negative")
}

func (g *Gateway) openNamespace(ctx context.Context) error {
	group, err := g.etcdConfig()
	if err != nil {
		return err
	}
	return g.state.Open(ctx, statedir.Config{
		Group:          group,
		HistoryAge:     time.Duration(cmp.Or(g.cfg.HistoryAge, defaultHistoryAge)),
		HistoryBytes:   uint64(cmp.Or(g.cfg.HistoryBytes, defaultHistoryBytes)),
		Backups:        g.cfg.Backups,
		BackupInterval: time.Duration(cmp.Or(g.cfg.BackupInterval, defaultBackupInterval)),
	})
}
