package gss

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// maxIncludeDepth ends a loop of files that include each other.
const maxIncludeDepth = 5

// profile holds the values of krb5.conf files in the order read, by section,
// subsection and name. gokrb5's reader follows no includes, and fails on settings
// that stock files have, such as "dns_canonicalize_hostname = fallback".
type profile map[setting][]string

type setting struct{ section, subsection, name string }

// readProfile reads a list of files as KRB5_CONFIG has it. Missing ones are left out.
func readProfile(paths string) (profile, error) {
	p := profile{}
	for _, path := range filepath.SplitList(paths) {
		if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err := p.include(path, 0); err != nil {
			return nil, fmt.Errorf("kerberos configuration: %w", err)
		}
	}
	return p, nil
}

func (p profile) include(path string, depth int) error {
	if depth > maxIncludeDepth {
		return fmt.Errorf("%s: includes are nested more than %d deep", path, maxIncludeDepth)
	}
	if entries, err := os.ReadDir(path); err == nil {
		for _, entry := range entries {
			// As MIT does, this leaves out the copies that editors and packages make.
			name := entry.Name()
			if name[0] == '.' || strings.ContainsAny(name, ".~#") && !strings.HasSuffix(name, ".conf") {
				continue
			}
			if err := p.include(filepath.Join(path, name), depth+1); err != nil {
				return err
			}
		}
		return nil
	}
	text, err := readFile(path)
	if err != nil {
		return err
	}
	return p.parse(string(text), func(path string) error { return p.include(path, depth+1) })
}

// parse adds the settings of one file, and passes over lines that it cannot read.
func (p profile) parse(text string, include func(path string) error) error {
	var section string
	var braces []string
	for line := range strings.Lines(text) {
		line = strings.TrimSpace(line)
		name, value, isSetting := strings.Cut(line, "=")
		name, value = strings.TrimRight(name, " \t*"), strings.TrimSpace(value)
		switch words := strings.Fields(line); {
		case line == "" || line[0] == '#' || line[0] == ';':
		case line[0] == '[':
			section, _, _ = strings.Cut(line[1:], "]")
			braces = nil
		case line[0] == '}':
			braces = braces[:max(len(braces)-1, 0)]
		case !isSetting && len(words) > 1 && (words[0] == "include" || words[0] == "includedir"):
			if err := include(strings.TrimSpace(line[len(words[0]):])); err != nil {
				return err
			}
		case isSetting && (value == "{" || value == ""): // the brace may be on the next line
			braces = append(braces, name)
		case isSetting && len(braces) <= 1:
			key := setting{section, strings.Join(braces, ""), name}
			p[key] = append(p[key], strings.Trim(value, `"`))
		}
	}
	return nil
}

func (p profile) first(section, name string) string {
	if values := p[setting{section: section, name: name}]; len(values) > 0 {
		return values[0]
	}
	return ""
}

func (p profile) option(name string) string { return p.first("libdefaults", name) }

// realmOf returns the realm that [domain_realm] gives a host, or "".
func (p profile) realmOf(host string) string {
	for name := host; name != ""; {
		if realm := p.first("domain_realm", name); realm != "" {
			return realm
		}
		// a.b.c, then .b.c, b.c, .c and c.
		if dot := strings.IndexByte(name, '.'); dot >= 0 {
			name = name[max(dot, 1):]
		} else {
			name = ""
		}
	}
	return ""
}
