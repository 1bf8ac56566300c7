package main

import (
	"encoding"
	"errors"
	"fmt"
	"iter"
	"net/netip"
	"reflect"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"github.com/fedgate/fedgate/gateway"
	"github.com/fedgate/fedgate/internal/fedfs"
)

// settingFields yields each key of the configuration file, with its field of gateway.Config.
func settingFields() iter.Seq2[string, reflect.StructField] {
	return func(yield func(string, reflect.StructField) bool) {
		for _, field := range reflect.VisibleFields(reflect.TypeFor[gateway.Config]()) {
			if key := field.Tag.Get("toml"); key != "" && key != "-" && !yield(key, field) {
				return
			}
		}
	}
}

func settingHelp(field reflect.StructField) string {
	if field.Tag.Get("reload") != "" {
		return field.Tag.Get("help") + " (reloaded)"
	}
	return field.Tag.Get("help")
}

// settingFlags is a flag for each key of the configuration file. They are made
// from the tags of gateway.Config, so that the two cannot differ.
type settingFlags struct {
	values gateway.Config
	flags  []*settingFlag
}

func newSettingFlags(set *pflag.FlagSet) *settingFlags {
	s := &settingFlags{values: gateway.DefaultConfig()}
	values := reflect.ValueOf(&s.values).Elem()
	for key, field := range settingFields() {
		if key == "state" || field.Tag.Get("flag") == "no" { // every command has --state
			continue
		}
		f := &settingFlag{index: field.Index, value: values.FieldByIndex(field.Index)}
		s.flags = append(s.flags, f)
		if flag := set.VarPF(f, key, "", settingHelp(field)); f.value.Kind() == reflect.Bool {
			flag.NoOptDefVal = "true"
		}
	}
	return s
}

// override copies the flags that were given into cfg.
func (s *settingFlags) override(cfg *gateway.Config) {
	for _, f := range s.flags {
		if f.given {
			reflect.ValueOf(cfg).Elem().FieldByIndex(f.index).Set(f.value)
		}
	}
}

// settingFlag is a pflag.Value for one field of gateway.Config.
type settingFlag struct {
	index []int
	value reflect.Value
	given bool
}

// Set takes one use of the flag. A list may be repeated, or have commas.
func (f *settingFlag) Set(text string) error {
	first := !f.given
	f.given = true
	if f.value.Kind() != reflect.Slice {
		return setFromText(f.value, text)
	}
	if first {
		f.value.SetZero()
	}
	for item := range strings.SplitSeq(text, ",") {
		element := reflect.New(f.value.Type().Elem()).Elem()
		if err := setFromText(element, strings.TrimSpace(item)); err != nil {
			return err
		}
		f.value.Set(reflect.Append(f.value, element))
	}
	return nil
}

func setFromText(v reflect.Value, text string) (err error) {
	if prefix, ok := reflect.TypeAssert[*netip.Prefix](v.Addr()); ok {
		*prefix, err = fedfs.ParseNetwork(text)
		return err
	}
	if u, ok := reflect.TypeAssert[encoding.TextUnmarshaler](v.Addr()); ok {
		return u.UnmarshalText([]byte(text))
	}
	switch v.Kind() {
	case reflect.Bool:
		b, err := strconv.ParseBool(text)
		if err != nil {
			return errors.New("must be true or false")
		}
		v.SetBool(b)
	case reflect.Int:
		n, err := strconv.Atoi(text)
		if err != nil {
			return errors.New("must be a whole number")
		}
		v.SetInt(int64(n))
	default:
		v.SetString(text)
	}
	return nil
}

func (f *settingFlag) String() string {
	if f.value.IsZero() {
		return "" // so that the help names no default
	}
	if m, ok := reflect.TypeAssert[encoding.TextMarshaler](f.value); ok {
		text, _ := m.MarshalText()
		return string(text)
	}
	return strings.Trim(fmt.Sprint(f.value), "[]")
}

// Type names the flag's argument in the help.
func (f *settingFlag) Type() string {
	switch {
	case f.value.Type() == reflect.TypeFor[gateway.Duration]():
		return "duration"
	case f.value.Kind() == reflect.Slice:
		return "list"
	}
	return f.value.Kind().String()
}
