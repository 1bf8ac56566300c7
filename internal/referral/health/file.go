package health

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"os"
	"time"

	"go.uber.org/zap"
)

const (
	// saveInterval is how soon a change reaches the file.
	saveInterval = 2 * time.Second
	// resaveInterval is how far behind the times of naming may be after a crash.
	resaveInterval = time.Hour
)

// saved is a server in Config.File. The file is only a hint: it is not synced, and
// one that cannot be read is ignored.
type saved struct {
	Status
	Ways      Ways  `json:"ways,omitempty"`
	LastNamed int64 `json:"last_named,omitempty"`
}

// restore watches the servers of the last run. One that was down stays so until its
// first probe, which spares the first clients a server that is still silent.
func (p *Prober) restore(ctx context.Context) {
	var servers []saved
	data, err := os.ReadFile(p.cfg.File)
	if err == nil {
		err = json.Unmarshal(data, &servers)
	}
	if err != nil {
		if !errors.Is(err, os.ErrNotExist) {
			p.log.Warn("ignoring what the last run knew of the file servers", zap.String("file", p.cfg.File), zap.Error(err))
		}
		return
	}
	for _, s := range servers {
		if s.Server.IsZero() {
			continue
		}
		if s.State != Down {
			s.Status = newStatus(s.Server)
		}
		if w := p.add(ctx, s.Status, cmp.Or(s.Ways&(Foreign<<1-1), Negotiated)); w != nil {
			w.lastNamed.Store(min(s.LastNamed, time.Now().Unix()))
		}
	}
}

// keepSaved writes the file after changes, and a last time when ctx ends.
func (p *Prober) keepSaved(ctx context.Context) {
	var savedAt time.Time
	for failing := false; ctx.Err() == nil; {
		select {
		case <-time.After(saveInterval):
		case <-ctx.Done():
		}
		due := !savedAt.IsZero() && (ctx.Err() != nil || time.Since(savedAt) > resaveInterval)
		if !p.unsaved.Swap(false) && !due && !failing {
			continue
		}
		err := p.save()
		if err != nil && !failing {
			p.log.Warn("the file servers' health will not outlast a restart", zap.Error(err))
		}
		savedAt, failing = time.Now(), err != nil
	}
}

func (p *Prober) save() error {
	servers := []saved{}
	for _, w := range p.each {
		s := saved{Status: *w.status.Load(), Ways: Ways(w.ways.Load())}
		if w.named.Load() {
			s.LastNamed = time.Now().Unix()
		} else {
			s.LastNamed = w.lastNamed.Load()
		}
		servers = append(servers, s)
	}
	data, err := json.Marshal(servers)
	if err != nil {
		return err
	}
	next := p.cfg.File + ".new"
	if err := os.WriteFile(next, data, 0o600); err != nil {
		return err
	}
	return os.Rename(next, p.cfg.File)
}
