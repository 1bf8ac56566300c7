package main

import (
	"errors"
	"fmt"
	"io"
	"reflect"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/gateway"
)

const templateHeading = `# Settings of fedgate serve, in TOML. Each is shown with its default, and is also a flag.
# "fedgate config check FILE" checks this file. Those marked (reloaded) take effect on SIGHUP.
`

func (a *app) configCommand() *cobra.Command {
	return group("config", "Write and check configuration files",
		&cobra.Command{
			Use:   "template",
			Short: "Print a configuration file with every key in a comment",
			Args:  cobra.NoArgs,
			RunE: func(*cobra.Command, []string) error {
				text, err := configTemplate()
				if err != nil {
					return err
				} else if a.json {
					return show(a, map[string]string{"template": text}, nil)
				}
				_, err = io.WriteString(a.stdout, text)
				return err
			},
		},
		&cobra.Command{
			Use:   "check FILE",
			Short: "Check a configuration file",
			Args:  cobra.ExactArgs(1),
			RunE: func(_ *cobra.Command, args []string) error {
				cfg, err := gateway.LoadConfig(args[0])
				if err != nil {
					return err
				}
				if err := errors.Join(append(cfg.Warnings(), cfg.Check())...); err != nil {
					return err
				}
				warnings, err := cfg.CheckFiles()
				for _, warning := range warnings {
					a.complain("warning", warning.Error())
				}
				return err
			},
		},
	)
}

func configTemplate() (string, error) {
	defaults := gateway.DefaultConfig()
	defaults.State = "/var/lib/fedgate" // whoever prints the file
	var b strings.Builder
	b.WriteString(templateHeading)
	for key, field := range settingFields() {
		value := reflect.ValueOf(defaults).FieldByIndex(field.Index)
		line, err := toml.Marshal(map[string]any{key: value.Interface()})
		if err != nil {
			return "", err
		}
		fmt.Fprintf(&b, "\n# %s\n#%s", settingHelp(field), line)
	}
	return b.String(), nil
}
