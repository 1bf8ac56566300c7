package gateway

import (
	"reflect"

	"go.uber.org/zap"
)

// Reload applies those of the settings from load that can change while the gateway
// runs, and logs which others differ. If load fails or a setting is bad, it logs and
// returns the error, and changes nothing.
func (g *Gateway) Reload(load func() (Config, error)) error {
	g.reloading.Lock()
	defer g.reloading.Unlock()
	var (
		next    Config
		waiting []string
	)
	wanted, err := load()
	if err == nil {
		err = wanted.Check()
	}
	if err == nil {
		// What can change must also suit what cannot.
		next, waiting = g.cfg.withReloadable(wanted)
		err = next.Check()
	}
	if err != nil {
		g.log.Error("not reloaded: the running settings stay", zap.Error(err))
		return err
	}
	g.logWarnings(wanted)
	level, _ := parseLogLevel(next.LogLevel)
	g.logLevel.SetLevel(level)
	g.referrals.SetPolicy(next.policy())
	g.setNSDBLogins(next)
	g.setAdminPolicy(next)
	if len(waiting) > 0 {
		g.log.Warn("reloaded, but some settings need a restart", zap.Strings("keys", waiting))
	} else {
		g.log.Info("reloaded")
	}
	return nil
}

// withReloadable returns c with the reloadable settings of wanted, and the keys of
// the other settings in which the two differ.
func (c Config) withReloadable(wanted Config) (next Config, waiting []string) {
	to, from := reflect.ValueOf(&c).Elem(), reflect.ValueOf(wanted)
	for _, field := range reflect.VisibleFields(to.Type()) {
		old, value := to.FieldByIndex(field.Index), from.FieldByIndex(field.Index)
		switch key := field.Tag.Get("toml"); {
		case key == "" || key == "-":
		case field.Tag.Get("reload") != "":
			old.Set(value)
		case !reflect.DeepEqual(old.Interface(), value.Interface()):
			waiting = append(waiting, key)
		}
	}
	return c, waiting
}
