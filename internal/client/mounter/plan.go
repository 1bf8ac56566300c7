// Package mounter mounts a junction with mount.nfs, from the first location that works.
package mounter

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/fedgate/fedgate/internal/client/lookup"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
)

// Attempt is one way to mount a junction.
type Attempt struct {
	Location fedfs.Location `json:"location"`
	Options  mountopt.List  `json:"options"`
}

// Plan returns the attempts that an answer allows, best first.
func Plan(r lookup.Request, a pathinfo.Answer) (attempts []Attempt, _ error) {
	switch a.Kind {
	case pathinfo.Missing:
		return nil, fmt.Errorf("%s %w", r.Source, lookup.ErrMissing)
	case pathinfo.Directory:
		return nil, fmt.Errorf("%s is a directory, and only a junction can be mounted; `fedgate client add` sets up a directory", r.Source)
	case pathinfo.Link:
		return nil, fmt.Errorf("%s was last seen as a link to %q, and no gateway can be asked where that leads", r.Source, a.Target)
	}
	// With bg, mount.nfs would report success and go on trying one location behind our back.
	options := mountopt.Trust(r.Options, a.Options).Filter(func(option string) bool { return option != "bg" })
	for _, l := range a.For(r.Source.Name()).Locations {
		attempt := Attempt{l.Where, options}
		if port := l.Where.Server.Port(); port != fedfs.NFSPort {
			attempt.Options = attempt.Options.With(mountopt.MustParse(fmt.Sprint("port=", port)))
		}
		if !l.Writable {
			attempt.Options = attempt.Options.With(mountopt.MustParse("ro"))
		}
		attempts = append(attempts, attempt)
	}
	if len(attempts) == 0 {
		return nil, fmt.Errorf("%s has no locations; on the gateway, `fedgate explain` says why", r.Source)
	}
	return attempts, nil
}

// device is the location as mount.nfs takes it. A host cannot start with a hyphen.
func (a Attempt) device() string {
	host := a.Location.Server.Host()
	if strings.Contains(host, ":") {
		host = "[" + host + "]"
	}
	return host + ":" + a.Location.Path.String()
}

var plainWord = regexp.MustCompile(`^[\w@%+=:,./-]+$`)

// Command returns the attempt as a line for a shell.
func (a Attempt) Command(dir string) string {
	words := []string{"mount", "-t", "nfs"}
	if !a.Options.IsZero() {
		words = append(words, "-o", a.Options.String())
	}
	words = append(words, a.device(), dir)
	for i, word := range words {
		if !plainWord.MatchString(word) {
			words[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
		}
	}
	return strings.Join(words, " ")
}

// ParseOptions is mountopt.Parse with one more option. mount(8) hides suid and dev from
// its helpers, so there they are written allow=suid, allow=dev or allow=suid:dev.
func ParseOptions(text string) (mountopt.List, error) {
	options := strings.Split(text, ",")
	for i, option := range options {
		switch option {
		case "allow=suid", "allow=dev", "allow=suid:dev", "allow=dev:suid":
			options[i] = strings.ReplaceAll(strings.TrimPrefix(option, "allow="), ":", ",")
		}
	}
	return mountopt.Parse(strings.Join(options, ","))
}
