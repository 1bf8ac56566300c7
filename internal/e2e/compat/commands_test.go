package compat

import (
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
)

const commandsFile = "commands.txt"

func TestCommandsFlagsAndSettings(t *testing.T) {
	t.Parallel()
	now := commandFacts(t, today(t))
	eachRelease(t, func(t *testing.T, r release) { now.mustHave(t, r.facts(t, commandsFile)) })
}

var (
	manCommand = regexp.MustCompile(`\.SH SYNOPSIS\n\\fBfedgate((?: [a-z][a-z-]*)*)`)
	// The groups are the shorthand, the name, a bracket if the value may be left out, and the default.
	manFlag = regexp.MustCompile(`(?m)^(?:\\fB(-\w)\\fP, )?\\fB(--[\w-]+)\\fP(\[?)=(.*)$`)
	setting = regexp.MustCompile(`(?m)^#([\w-]+ = .*)$`)
)

// commandFacts reads the manual pages which, unlike --help, give every default.
func commandFacts(t *testing.T, program string) facts {
	f, dir := facts{}, t.TempDir()
	lab.Run(t, program, "manual", dir)
	pages, err := filepath.Glob(filepath.Join(dir, "fedgate*.8"))
	lab.Must(t, err)
	for _, path := range pages {
		page := string(readFile(t, path))
		words := manCommand.FindStringSubmatch(page)[1]
		f.add("command fedgate%s", words)
		for _, m := range manFlag.FindAllStringSubmatch(page, -1) {
			short, name, value := m[1], m[2], m[4]
			if short != "" {
				f.add("flag fedgate%s %s is also %s", words, name, short)
			}
			if m[3] != "" {
				f.add("flag fedgate%s %s: switch, default %s", words, name, strings.TrimSuffix(value, "]"))
				continue
			}
			takes := func(value string) bool { // --help ends the command once its flags are parsed
				return lab.Try(t, lab.Command(program, append(strings.Fields(words), name+"="+value, "--help")...)).Status == 0
			}
			f.add("flag fedgate%s %s: %s, default %s", words, name, flagType(value, takes), value)
		}
	}

	var config string
	for _, m := range setting.FindAllStringSubmatch(lab.Run(t, program, "config", "template"), -1) {
		f.add("setting %s", m[1])
		config += m[1] + "\n"
	}
	path := filepath.Join(dir, "fedgate.toml")
	lab.Must(t, os.WriteFile(path, []byte(config), 0o600))
	lab.Run(t, program, "config", "check", path) // the keys are read, and not only printed
	return f
}

// flagType tells a flag's type from its default and the values that it takes.
func flagType(defaultValue string, takes func(string) bool) string {
	type probe struct{ value, kind string }
	probes := []probe{{`a"b`, "text"}, {"a,b", "list with commas"}, {"1s", "duration"}, {"1", "integer"}}
	if _, err := strconv.ParseFloat(defaultValue, 64); err == nil {
		probes = []probe{{"0.5", "float"}, {"-4294967296", "int64"}, {"-1", "int32"}, {"4294967296", "uint64"}, {"65536", "uint32"}, {"256", "uint16"}, {"1", "uint8"}}
	} else if strings.HasPrefix(defaultValue, `"`) {
		return "text"
	}
	for _, p := range probes {
		if takes(p.value) {
			return p.kind
		}
	}
	return "its own syntax"
}
