// Package figures is what passes between the comparison, which draws conclusions,
// and its sections, which measure.
package figures

import (
	"encoding/json"
	"os"
	"slices"
	"time"
)

// OptionsVariable is the environment variable that holds a section's Options, as JSON.
// Its prefix gets it into the guest.
const OptionsVariable = "FEDGATE_TEST_BENCH"

// Options says how a section measures.
type Options struct {
	// Which is the name of the section.
	Which  string
	Rounds int
	// Duration is that of one server's turn in a round.
	Duration time.Duration
	// Small shrinks the large sizes a hundredfold, to try the tools out.
	Small bool
	// Serve holds the arguments that every measured gateway gets.
	Serve []string
	// Baseline is the fedgate that is measured as Release.
	Baseline string
	// Stores is the directory in which built namespaces are kept.
	Stores string
	// Result is the file for the Section.
	Result string
}

// Size returns n, or what stands for it in a small run.
func (o Options) Size(n int) int {
	if o.Small {
		return n / 100
	}
	return n
}

// Metric is what is measured, with its unit.
type Metric string

// The metrics.
const (
	Rate        Metric = "a second"
	P50         Metric = "p50, µs"
	Mean        Metric = "mean, µs"
	P99         Metric = "p99, µs"
	CPU         Metric = "server CPU, µs each"
	Errors      Metric = "errors"
	Allocations Metric = "allocations each"
	Seconds     Metric = "seconds"
	Resident    Metric = "MB resident"
	Peak        Metric = "MB at peak"
	EachClient  Metric = "KiB each"
	Millis      Metric = "ms"
	CPUSeconds  Metric = "server CPU, seconds"
	Cores       Metric = "server CPU, cores"
)

// The servers that targets name.
const (
	Floor     = "floor"
	Fedgate   = "fedgate"
	Fedgate41 = "fedgate, 4.1"
	Release   = "the release"
	Ganesha   = "Ganesha"
	NFSD      = "Linux nfsd"
	PlainLDAP = "go-ldap alone"
	Kerberos  = "fedgate, Kerberos"
	TLS       = "fedgate, TLS"

	Thousand       = "1,000 junctions"
	Million        = "1,000,000 junctions"
	ReleaseMillion = "the release, 1,000,000"

	LocalSmall   = "local, 30,000"
	LocalLarge   = "local, 300,000"
	EtcdSmall    = "etcd, 30,000"
	EtcdLarge    = "etcd, 300,000"
	ReleaseLarge = "the release, 300,000"
	Idle         = "idle"
	Importing    = "during an import"

	ByReferral = "referral"
	ByClient   = "fedgate client"
	Autofs     = "plain autofs"
)

// The cases that targets name.
const (
	Serial     = "1 x 1"
	Parallel   = "16 x 1"
	Pipelined  = "16 x 16"
	Crossing   = "crossing"
	Mounting   = "mount"
	Page       = "READDIR page"
	Quarter    = "25% of Ganesha's best"
	Half       = "50% of Ganesha's best"
	Most       = "90% of Ganesha's best"
	Builtin    = "built-in"
	Cached     = "cached"
	Cold       = "cold"
	Start      = "start"
	Loaded     = "after load"
	Add        = "junction add"
	Arrival    = "at one moment"
	Return     = "after a restart"
	Quiet      = "nothing changes"
	Moved      = "until the last knows of a move"
	FirstEntry = "first entry"
	Listing    = "ls -l of 5,000"
	FixedRate  = "2,000 referrals a second"

	Import  = "import"
	Apply   = "apply"
	Export  = "export"
	Restore = "restore"
	Undo    = "undo"
	Remove  = "rm -r"
	Replace = "location replace"
	Find    = "find"
	Doctor  = "doctor"
)

// BulkCommands returns the cases of bulk work.
func BulkCommands() []string {
	return []string{Import, Apply, Export, Restore, Undo, Remove, Replace, Find, Doctor}
}

// Key names a series within a section.
type Key struct {
	Case   string `json:"case"`
	Server string `json:"server"`
	Metric Metric `json:"metric"`
}

// Series holds a value for each round.
type Series struct {
	Key
	Values []float64 `json:"values"`
}

// Section is the outcome of one part of the comparison.
type Section struct {
	Series []Series `json:"series"`
	// Notes holds sentences on the settings that were chosen, and on errors.
	Notes []string `json:"notes,omitempty"`
}

// Add appends a round's value.
func (s *Section) Add(k Key, value float64) {
	for i := range s.Series {
		if s.Series[i].Key == k {
			s.Series[i].Values = append(s.Series[i].Values, value)
			return
		}
	}
	s.Series = append(s.Series, Series{k, []float64{value}})
}

// Note adds a sentence, unless it is there.
func (s *Section) Note(text string) {
	if !slices.Contains(s.Notes, text) {
		s.Notes = append(s.Notes, text)
	}
}

// Value returns the median of a series. For errors it is the sum, so that none is hidden.
func (s *Section) Value(k Key) (value float64, ok bool) {
	i := slices.IndexFunc(s.Series, func(s Series) bool { return s.Key == k })
	if i < 0 {
		return 0, false
	}
	if k.Metric != Errors {
		return Median(s.Series[i].Values), true
	}
	for _, n := range s.Series[i].Values {
		value += n
	}
	return value, true
}

// Median returns the median of at least one value.
func Median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// Save writes a value as JSON.
func Save[T any](path string, value *T) error {
	data, err := json.MarshalIndent(value, "", "  ")
	if err != nil {
		return err
	}
	return os.WriteFile(path, append(data, '\n'), 0o644)
}

// Load reads what Save wrote.
func Load[T any](path string, into *T) error {
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	return json.Unmarshal(data, into)
}
