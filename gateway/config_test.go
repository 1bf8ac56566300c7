package gateway

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
)

func TestConfigFileAsSavedOnWindows(t *testing.T) {
	path := t.TempDir() + "/f"
	load := func(text string) (Config, error) {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		return LoadConfig(path)
	}
	if cfg, err := load("\uFEFF# é\r\nmax-clients = 7"); err != nil || cfg.MaxClients != 7 {
		t.Errorf("got %d, %v", cfg.MaxClients, err)
	}
	if _, err := load("\r\n# \xe9\r\n"); err == nil || !strings.Contains(err.Error(), "f:2: the encoding") {
		t.Errorf("got %v", err)
	}
}

func TestAllowTakesAddresses(t *testing.T) {
	path := t.TempDir() + "/f"
	if err := os.WriteFile(path, []byte(`allow = ["192.0.2.5", "2001:db8::/32"]`), 0o600); err != nil {
		t.Fatal(err)
	}
	if cfg, err := LoadConfig(path); err != nil || fmt.Sprint(cfg.Allow) != "[192.0.2.5/32 2001:db8::/32]" {
		t.Errorf("got %v, %v", cfg.Allow, err)
	}
}

// A server that falls silent just after a probe fails the next two, and a follower then hears of it at its next poll.
func TestDefaultProbesLeaveFollowersTime(t *testing.T) {
	c := DefaultConfig()
	const promised, toRemount = 15 * time.Second, 5 * time.Second
	if told := time.Duration(c.ProbeInterval+2*c.ProbeTimeout) + pathinfo.PollInterval; told > promised-toRemount {
		t.Errorf("a follower may hear of a silent server only after %s", told)
	}
}
