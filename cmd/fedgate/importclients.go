package main

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/fedgate/fedgate/internal/manage/importer"
)

// maxNamed is how many paths follow one reason without --verbose.
const maxNamed = 3

// clientAdvice is what an import of clients' mounts adds to its report.
type clientAdvice struct {
	NeedsClient []importer.Need `json:"needs_client,omitempty"`
	Commands    []clientCommand `json:"client_commands,omitempty"`
}

type clientCommand struct {
	importer.ClientMount
	// Command is quoted for a shell.
	Command string `json:"command"`
}

func adviseClients(found *importer.Result, gateways string) clientAdvice {
	advice := clientAdvice{NeedsClient: found.Needs}
	for _, m := range found.Mounts {
		command := "fedgate client add " + shellWord(m.Dir.String()) + " " + shellWord(gateways+":"+m.Path.String())
		if !m.Options.IsZero() {
			command += " --options " + m.Options.String()
		}
		advice.Commands = append(advice.Commands, clientCommand{m, command})
	}
	return advice
}

func (c clientAdvice) printAdvice(t *table, verbose bool, leftOut int) {
	if len(c.NeedsClient) > 0 {
		t.row()
		t.row("These entries need `fedgate client` to be mounted as before:")
	}
	for _, need := range c.NeedsClient {
		var paths []string
		for i, path := range need.Paths {
			if i == maxNamed && !verbose {
				paths = append(paths, fmt.Sprintf("and %d more, which --verbose lists", len(need.Paths)-i))
				break
			}
			paths = append(paths, shellWord(path.String()))
		}
		t.row("  " + need.Reason + ": " + strings.Join(paths, " "))
	}
	if len(c.Commands) > 0 {
		if t.row(); leftOut > 0 {
			t.row("First settle what was left out: in these directories, a client will have only what the gateway has.")
		}
		t.row("To give a client the same mounts as before, take the imported entries out of its maps or fstab, and run there:")
	}
	for _, command := range c.Commands {
		t.row("  " + command.Command)
	}
}

var plainWord = regexp.MustCompile(`^[\w/.,:@+-]+$`)

// shellWord quotes text for a shell, on one line and with nothing that a terminal acts on.
func shellWord(text string) string {
	switch {
	case plainWord.MatchString(text):
		return text
	case printable(text) == text:
		return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
	}
	quoted := "$'"
	for _, c := range []byte(text) {
		if c < ' ' || c > '~' || c == '\'' || c == '\\' {
			quoted += fmt.Sprintf(`\%03o`, c)
		} else {
			quoted += string(c)
		}
	}
	return quoted + "'"
}
