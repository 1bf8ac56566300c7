package namespace

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace/store"
)

// The keys of the settings. Each is followed by a name, and its value is JSON.
const (
	drainPrefix = settingPrefix + "drain/"
	nsdbPrefix  = settingPrefix + "nsdb/"
	sitePrefix  = settingPrefix + "site/"
)

// Settings is what is stored beside the tree. It is not changed once shared.
type Settings struct {
	NSDBs map[fedfs.NSDBName]fedfs.NSDBParams
	Sites map[string]Site
	// Drained holds canonical host names and addresses.
	Drained map[string]struct{}
}

// Site is a set of networks that are near one another.
type Site struct {
	Prefixes []netip.Prefix `json:"prefixes"`
	// Costs holds the cost of reaching other sites, by name.
	Costs map[string]uint32 `json:"costs,omitempty"`
}

// IsDrained reports whether a host, in canonical form, is itself on the list.
func (s *Settings) IsDrained(host string) bool {
	_, drained := s.Drained[host]
	return drained
}

// IsEmpty reports whether s holds nothing.
func (s *Settings) IsEmpty() bool { return len(s.NSDBs)+len(s.Sites)+len(s.Drained) == 0 }

// NSDBNames returns the NSDBs on record, sorted.
func (s *Settings) NSDBNames() []fedfs.NSDBName {
	return slices.SortedFunc(maps.Keys(s.NSDBs), func(a, b fedfs.NSDBName) int { return strings.Compare(a.String(), b.String()) })
}

// with returns a copy of s that has r applied.
func (s *Settings) with(r store.Record) (_ *Settings, err error) {
	next, key := *s, string(r.Key)
	if name, ok := strings.CutPrefix(key, nsdbPrefix); ok {
		var nsdb fedfs.NSDBName
		if nsdb, err = fedfs.ParseNSDBName(name); err == nil {
			next.NSDBs, err = changed(s.NSDBs, nsdb, r.Value)
		}
	} else if name, ok := strings.CutPrefix(key, sitePrefix); ok {
		next.Sites, err = changed(s.Sites, name, r.Value)
	} else if host, ok := strings.CutPrefix(key, drainPrefix); ok {
		next.Drained, err = changed(s.Drained, host, r.Value)
	} else if strings.HasPrefix(key, settingPrefix) {
		err = fmt.Errorf("%w: it has the setting %.40q", ErrNewerFormat, key)
	} else {
		err = errors.New("unknown key")
	}
	return &next, err
}

// keys returns the keys of the records that make up s.
func (s *Settings) keys() (keys []string) {
	for host := range s.Drained {
		keys = append(keys, drainPrefix+host)
	}
	for name := range s.NSDBs {
		keys = append(keys, nsdbPrefix+name.String())
	}
	for name := range s.Sites {
		keys = append(keys, sitePrefix+name)
	}
	return keys
}

// value returns the record under a key, or nil.
func (s *Settings) value(key string) []byte {
	if name, ok := strings.CutPrefix(key, nsdbPrefix); ok {
		nsdb, _ := fedfs.ParseNSDBName(name) // a bad one is not on record
		return valueIn(s.NSDBs, nsdb)
	} else if name, ok := strings.CutPrefix(key, sitePrefix); ok {
		return valueIn(s.Sites, name)
	}
	return valueIn(s.Drained, strings.TrimPrefix(key, drainPrefix))
}

func valueIn[K comparable, V any](m map[K]V, key K) (value []byte) {
	if v, ok := m[key]; ok {
		value, _ = json.Marshal(v) // it came from JSON
	}
	return value
}

func changed[K comparable, V any](old map[K]V, key K, value []byte) (map[K]V, error) {
	next := make(map[K]V, len(old)+1)
	maps.Copy(next, old)
	if len(value) == 0 {
		delete(next, key)
		return next, nil
	}
	var v V
	err := json.Unmarshal(value, &v)
	next[key] = v
	return next, err
}

// Settings returns the settings, with the steps so far applied.
func (tx *Tx) Settings() *Settings { return tx.settings }

// putSetting stores value under key, or with nil, deletes the key.
func putSetting[V any](tx *Tx, key string, value *V) (err error) {
	r := store.Record{Key: []byte(key)}
	if value != nil {
		if r.Value, err = json.Marshal(value); err != nil {
			return err
		}
	}
	return tx.putSettingRecord(r)
}

func (tx *Tx) putSettingRecord(r store.Record) (err error) {
	if tx.settings, err = tx.settings.with(r); err == nil {
		tx.write(r)
	}
	return err
}

// SetNSDB records how to connect to an NSDB.
func (tx *Tx) SetNSDB(name fedfs.NSDBName, params fedfs.NSDBParams) error {
	if name.IsBuiltin() {
		return fmt.Errorf("the name %q %w for the NSDB inside the gateway, which needs no parameters", name, ErrReserved)
	}
	if tx.head.format == 1 && (params.LDAPS || params.SystemCA) { // an earlier release would ask it in clear text
		return fmt.Errorf("ldaps, or the system's trust store, %w", ErrOldFormat)
	}
	return putSetting(tx, nsdbPrefix+name.String(), &params)
}

// RemoveNSDB forgets an NSDB that nothing refers to.
func (tx *Tx) RemoveNSDB(name fedfs.NSDBName) error {
	if _, ok := tx.settings.NSDBs[name]; !ok {
		return fmt.Errorf("NSDB %s %w", name, ErrUnknownNSDB)
	}
	if refs := tx.nsdbReferences(name); refs > 0 {
		return fmt.Errorf("NSDB %s %w: %d junctions or replicated filesets name it", name, ErrInUse, refs)
	}
	return putSetting[fedfs.NSDBParams](tx, nsdbPrefix+name.String(), nil)
}

func (tx *Tx) nsdbReferences(name fedfs.NSDBName) int {
	refs := tx.tree.nsdbRefs[name]
	for fsn, delta := range tx.refs {
		if fsn.NSDB == name {
			refs += delta
		}
	}
	return refs
}

func (tx *Tx) checkNSDB(name fedfs.NSDBName) error {
	if _, ok := tx.settings.NSDBs[name]; !ok && !name.IsBuiltin() {
		return fmt.Errorf("NSDB %s %w", name, ErrUnknownNSDB)
	}
	return nil
}

// SetSite stores a site, or with nil, removes it.
func (tx *Tx) SetSite(name string, site *Site) error { return putSetting(tx, sitePrefix+name, site) }

// SetDrained says whether a host, in canonical form, is drained.
func (tx *Tx) SetDrained(host string, drained bool) error {
	if drained {
		return putSetting(tx, drainPrefix+host, &struct{}{})
	}
	return putSetting[struct{}](tx, drainPrefix+host, nil)
}
