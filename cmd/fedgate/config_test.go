package main

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/gateway"
)

func TestTemplateHoldsTheDefaults(t *testing.T) {
	template, err := configTemplate()
	if err != nil {
		t.Fatal(err)
	}
	file := filepath.Join(t.TempDir(), "fedgate.toml")
	uncommented := regexp.MustCompile(`(?m)^#([a-z])`).ReplaceAllString(template, "$1")
	if err := os.WriteFile(file, []byte(uncommented), 0o600); err != nil {
		t.Fatal(err)
	}
	want := gateway.DefaultConfig()
	want.State = "/var/lib/fedgate"
	// As text, where an empty list equals a nil one.
	if got, err := gateway.LoadConfig(file); err != nil || fmt.Sprint(got) != fmt.Sprint(want) {
		t.Errorf("got %+v, %v\nwant %+v", got, err, want)
	}
	for key := range settingFields() {
		if !strings.Contains(uncommented, "\n"+key+" = ") {
			t.Errorf("%s is missing", key)
		}
	}
}

func TestManualListsEverySetting(t *testing.T) {
	page, err := os.ReadFile("../../docs/reference/configuration.md")
	if err != nil {
		t.Fatal(err)
	}
	for key, field := range settingFields() {
		row := regexp.MustCompile("(?m)^\\| `" + key + "`( †)? \\|").FindSubmatch(page)
		if row == nil || (len(row[1]) > 0) != (field.Tag.Get("reload") != "") {
			t.Errorf("%s has no row, or one that is wrong about reloading", key)
		}
	}
}
