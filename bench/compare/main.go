// Compare measures fedgate beside other servers, judges it by its targets, and writes
// the results into docs/reference/performance.md. `make bench` runs it, from the top of the tree.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/fedgate/fedgate/bench/internal/figures"
)

const (
	defaultRounds   = 15
	defaultDuration = 500 * time.Millisecond

	outDir    = "build/bench"
	docsDir   = "docs/reference"
	pageFile  = "performance.md"
	chartFile = "performance.svg"
)

// report is all that a run found.
type report struct {
	Date     string        `json:"date"`
	Machine  string        `json:"machine"`
	Software []string      `json:"software"`
	Serve    []string      `json:"serve"`
	Rounds   int           `json:"rounds"`
	Duration time.Duration `json:"duration_ns"`
	Small    bool          `json:"small"`

	Targets  []verdict                   `json:"targets"`
	Sections map[string]*figures.Section `json:"sections"`
}

func main() {
	var names []string
	for _, s := range sections() {
		names = append(names, s.name)
	}
	var options figures.Options
	only := flag.String("only", "", "run only these `sections`, with commas between: "+strings.Join(names, ","))
	fedgate := flag.String("fedgate", "build/fedgate", "the `program` to measure")
	flag.StringVar(&options.Baseline, "baseline", "", "the `program` to compare it with, as the release")
	flag.IntVar(&options.Rounds, "rounds", defaultRounds, "rounds, of which the median counts")
	flag.DurationVar(&options.Duration, "duration", defaultDuration, "length of one server's turn in a round")
	flag.BoolVar(&options.Small, "small", false, "use a hundredth of the large sizes, to try the tools out")
	flag.Parse()
	chosen := names
	if *only != "" {
		chosen = strings.Split(*only, ",")
	}
	unknown := slices.ContainsFunc(chosen, func(name string) bool { return !slices.Contains(names, name) })
	if unknown || flag.NArg() > 0 || options.Rounds < 1 || options.Duration < time.Millisecond {
		flag.Usage()
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := compare(ctx, *fedgate, chosen, options)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "compare:", err)
		os.Exit(1)
	}
}

// compare goes on after a section that fails, and reports what the others found.
func compare(ctx context.Context, fedgate string, chosen []string, options figures.Options) error {
	run, err := newRunner(ctx, fedgate, options)
	if err != nil {
		return err
	}
	r := &report{
		Date: time.Now().Format(time.DateOnly), Machine: machine(), Software: software(ctx, fedgate), Serve: run.options.Serve,
		Rounds: options.Rounds, Duration: options.Duration, Small: options.Small, Sections: map[string]*figures.Section{},
	}
	var failures []error
	for _, s := range sections() {
		if !slices.Contains(chosen, s.name) || ctx.Err() != nil {
			continue
		}
		began := time.Now()
		fmt.Printf("== %s\n", s.name)
		if result, err := run.measure(ctx, s); err != nil {
			failures = append(failures, fmt.Errorf("section %s: %w", s.name, err))
		} else {
			r.Sections[s.name] = result
			fmt.Printf("%s took %v\n", s.name, time.Since(began).Round(time.Second))
		}
	}
	r.judge()
	tables := r.sectionTables() + r.targetTable()
	fmt.Print("\n", tables)
	return errors.Join(append(failures, ctx.Err(), os.WriteFile(filepath.Join(outDir, "tables.md"), []byte(tables), 0o644), r.save())...)
}

// save writes into docs only what a whole run at full size found.
func (r *report) save() error {
	results := filepath.Join(outDir, "results.json")
	if err := figures.Save(results, r); err != nil {
		return err
	}
	page, err := os.ReadFile(filepath.Join(docsDir, pageFile))
	if err != nil {
		return err
	}
	text, err := splice(string(page), r.markdown())
	if err != nil {
		return err
	}
	dir := outDir
	if r.complete() {
		dir = docsDir
	}
	fmt.Printf("\nWriting %s, tables.md beside it, and %s and %s in %s.\n", results, pageFile, chartFile, dir)
	return errors.Join(
		os.WriteFile(filepath.Join(dir, pageFile), []byte(text), 0o644),
		os.WriteFile(filepath.Join(dir, chartFile), []byte(r.chart()), 0o644))
}

func (r *report) complete() bool {
	return len(r.Sections) == len(sections()) && !r.Small && r.Rounds >= defaultRounds && r.Duration >= defaultDuration
}
