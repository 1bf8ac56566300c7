package main

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/manage/importer"
	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/pathname"
)

// exportFormat holds the flags with which export writes autofs maps.
type exportFormat struct {
	name, output string
	force        bool
}

func (f *exportFormat) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.name, "format", "toml", "toml, or autofs for maps that automount takes")
	cmd.Flags().StringVar(&f.output, "output", "", "the `DIRECTORY` for the maps, which name one another by their paths there")
	cmd.Flags().BoolVar(&f.force, "force", false, "replace files in that directory that have other contents")
}

func (f *exportFormat) check() error {
	switch {
	case f.name != "toml" && f.name != "autofs":
		return usagef("--format must be toml or autofs, not %q", f.name)
	case f.name == "autofs" && f.output == "":
		return usagef("--format autofs writes several files; name their directory with --output")
	case f.name == "toml" && (f.output != "" || f.force):
		return usagef("--output and --force go with --format autofs; a namespace file is written to standard output")
	}
	return nil
}

func (a *app) exportMaps(cmd *cobra.Command, path pathname.Path, f exportFormat) error {
	m, err := a.export(cmd, path)
	if err != nil {
		return err
	}
	if !path.IsRoot() { // the directories above it have options too
		applied, err := control.ShowOptions.Call(cmd.Context(), a.gateway(), manage.PathRequest{Path: path})
		if err != nil {
			return err
		}
		m.DirectoryOptions = append(m.DirectoryOptions, manifest.Directory{Path: &pathname.Path{}, Options: applied.Options})
	}
	maps, err := importer.Maps(&m, path, f.output)
	if err != nil {
		return err
	}
	new(changeRun).printFindings(a, maps.Findings)
	report := struct {
		importer.Saved
		Junctions int                `json:"junctions"`
		LeftOut   int                `json:"left_out"`
		Findings  []manifest.Finding `json:"findings"`
	}{Junctions: maps.Junctions, LeftOut: maps.LeftOut, Findings: append([]manifest.Finding{}, maps.Findings...)}
	if report.Saved, err = maps.Save(f.force); err != nil {
		return err
	}
	if report.LeftOut > 0 {
		err = fmt.Errorf("not everything can be written: %d left out, for the reasons above", report.LeftOut)
	}
	return cmp.Or(show(a, report, func(t *table) {
		for _, file := range report.Replaced {
			t.row("replaced " + file)
		}
		t.row(fmt.Sprintf("%d junctions written; the master map is %s", report.Junctions, report.Master()))
	}), err)
}
