//go:build compat

package compat

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
)

// Each mutation is made wherever its pattern matches, so the mutant builds and agrees with
// itself. The check that it breaks must lose a fact that has the text.
var mutations = []struct{ check, pattern, replacement, lost string }{
	{apiFile, `\bIsRoot\b`, `IsTop`, "pathname: Path.IsRoot: removed"},
	{apiFile, `\bSchemaLDIF\b`, `LDIFSchema`, "resolver: SchemaLDIF: removed"},
	{commandsFile, `"allow-empty"`, `"permit-empty"`, "apply --allow-empty"},
	{commandsFile, `"weight", 10`, `"weight", 20`, "records --weight"},
	{commandsFile, `"options", "o"`, `"options", "O"`, "automount --options is also -o"},
	{commandsFile, `toml:"serve-stale"`, `toml:"stale"`, "setting serve-stale"},
	{scenarioFile, `json:"decided_by"`, `json:"decidedBy"`, "explain prints $.places[].decided_by"},
	{scenarioFile, `json:"lag"`, `json:"lag,string"`, "status prints $.group.gateways[].lag: number"},
	{scenarioFile, `json:"new_in,`, `json:"created_in,`, "junction/check takes $.new_in"},
	{scenarioFile, `"site/cost"`, `"site/costs"`, "route POST /v1/site/cost has"},
	{scenarioFile, `"cache_hits_total"`, `"cache_hit_total"`, "metric fedgate_cache_hits_total"},
	// This trades two fields' places in a record, for writer and reader alike.
	{storeFile, `(&?\w+\.)Going, &?\w+\.Split,`, `${1}Split, ${1}Going,`, "].going = "},
}

// TestCompatCatchesMutants shows that the checks can fail.
func TestCompatCatchesMutants(t *testing.T) {
	lab.Need(t)
	root, err := lab.Root()
	lab.Must(t, err)
	overlay, mutant := "-overlay="+mutate(t, root), filepath.Join(t.TempDir(), "fedgate")
	lab.BuildProgram(t, root, mutant, overlay)
	commands := commandFacts(t, mutant)
	scenario, _ := scenarioFacts(t, mutant, mutant)
	eachRelease(t, func(t *testing.T, r release) {
		lost := map[string][]string{
			apiFile:      r.apiBreaks(t, overlay),
			commandsFile: commands.lacks(r.facts(t, commandsFile)),
			scenarioFile: scenario.lacks(r.facts(t, scenarioFile)),
			storeFile:    namespaceFacts(t, serve(t, mutant, r.unpack(t, storeFile))).lacks(r.facts(t, namespaceFile)),
		}
		for _, m := range mutations {
			if !slices.ContainsFunc(lost[m.check], func(fact string) bool { return strings.Contains(fact, m.lost) }) {
				t.Errorf("replacing %#q goes unnoticed: nothing with %q is lost", m.pattern, m.lost)
			}
		}
	})
}

// mutate returns a file for go build -overlay.
func mutate(t *testing.T, root string) string {
	dir, replace, made := t.TempDir(), map[string]string{}, make([]bool, len(mutations))
	lab.Must(t, filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if path == filepath.Join(root, "build") {
			return fs.SkipDir
		}
		if err != nil || filepath.Ext(path) != ".go" || strings.HasSuffix(path, "_test.go") {
			return err
		}
		text := readFile(t, path)
		for i, m := range mutations {
			if re := regexp.MustCompile(m.pattern); re.Match(text) {
				text, made[i] = re.ReplaceAll(text, []byte(m.replacement)), true
				replace[path] = filepath.Join(dir, fmt.Sprintf("%x.go", sha256.Sum256(text)))
			}
		}
		if replace[path] == "" {
			return nil
		}
		return os.WriteFile(replace[path], text, 0o600)
	}))
	if i := slices.Index(made, false); i >= 0 {
		t.Fatalf("nothing in the source matches %#q any more; give that mutation a new pattern", mutations[i].pattern)
	}
	data, err := json.Marshal(map[string]any{"Replace": replace})
	lab.Must(t, err)
	path := filepath.Join(dir, "overlay.json")
	lab.Must(t, os.WriteFile(path, data, 0o600))
	return path
}
