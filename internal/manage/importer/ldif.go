package importer

import (
	"encoding/base64"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/namespace"
)

// LDIF (RFC 2849) is parsed here because the usual library opens the files that
// values name, and tells no line numbers.

// ldifRecord holds the values of a record's attributes, by their names in lower case.
type ldifRecord struct {
	at     manifest.Source
	values map[string][]string
	// faults holds why an attribute could not be read.
	faults map[string]error
}

func (r ldifRecord) first(attribute string) string {
	if values := r.values[attribute]; len(values) > 0 {
		return values[0]
	}
	return ""
}

// isLDIF looks for a DN among the first lines, which may follow what a program printed.
func isLDIF(text string) bool {
	const patience = 20
	seen := 0
	for line := range strings.Lines(text) {
		if strings.TrimSpace(line) == "" || line[0] == '#' || line[0] == ' ' {
			continue
		}
		name, _, ok := strings.Cut(strings.ToLower(line), ":")
		if seen++; ok && (name == "dn" || name == "version") || seen > patience {
			return seen <= patience
		}
	}
	return false
}

// chatter is what ldapsearch prints on standard error, and a shell's prompt with that command.
var chatter = regexp.MustCompile(`^(SASL[ /]|Enter LDAP Password:|ldap_initialize\(|[^:=]*(:\S*)?[$#>] .*(ldapsearch|slapcat))`)

func (c *collector) parseLDIF(file, text string, each func(ldifRecord)) {
	var record ldifRecord
	flush := func() {
		if record.values != nil {
			each(record)
		}
		record = ldifRecord{}
	}
	lines := strings.Split(text, "\n")
	for i := 0; i < len(lines); i++ {
		at := manifest.Source{File: file, Line: i + 1}
		if strings.TrimSpace(lines[i]) == "" {
			flush()
			continue
		}
		var joined strings.Builder
		for joined.WriteString(lines[i]); i+1 < len(lines) && strings.HasPrefix(lines[i+1], " ") && strings.TrimSpace(lines[i+1]) != ""; i++ {
			joined.WriteString(lines[i+1][1:])
		}
		if line := joined.String(); line[0] == '#' || line == "-" || record.values == nil && chatter.MatchString(line) {
			continue
		}
		name, value, ok := strings.Cut(joined.String(), ":")
		if !ok || strings.ContainsAny(name, blanks) {
			c.leaveOut(at, "%.100q is not of the form attribute: value", joined.String())
			continue
		}
		if name, _, _ = strings.Cut(strings.ToLower(name), ";"); name == "dn" {
			flush() // in case the empty line is missing
		}
		if record.values == nil {
			record = ldifRecord{at, map[string][]string{}, map[string]error{}}
		}
		value, err := ldifValue(value)
		if record.values[name] = append(record.values[name], value); err != nil {
			record.faults[name] = fmt.Errorf("the value of %.50s %w", name, err)
		}
	}
	flush()
}

func ldifValue(text string) (string, error) {
	if strings.HasPrefix(text, "<") {
		return "", errors.New("is in a file that the dump names, and such files are never read")
	}
	encoded, ok := strings.CutPrefix(text, ":")
	if !ok {
		return strings.Trim(text, blanks), nil
	}
	value, err := base64.StdEncoding.DecodeString(strings.TrimSpace(encoded))
	if err != nil || slices.Contains(value, 0) {
		return "", errors.New("is not text in base64")
	}
	return string(value), nil
}

// splitDN returns the parts of a DN in lower case, without the blanks around them.
func splitDN(dn string) (parts []string) {
	start := 0
	for i := 0; i <= len(dn); i++ {
		if i+1 < len(dn) && dn[i] == '\\' {
			i++
		} else if i == len(dn) || dn[i] == ',' {
			name, value, _ := strings.Cut(strings.ToLower(dn[start:i]), "=")
			parts, start = append(parts, strings.TrimSpace(name)+"="+strings.TrimSpace(value)), i+1
		}
	}
	return parts
}

// parseLDAPMaps reads a dump in any of the three schemas that autofs knows. An entry
// belongs to the map that is its parent.
func (c *collector) parseLDAPMaps(file, text string) (maps []*autofsMap) {
	byDN := map[string]*autofsMap{}
	mapAt := func(dn []string, at manifest.Source) *autofsMap {
		key := strings.Join(dn, ",")
		if byDN[key] == nil {
			_, name, _ := strings.Cut(dn[0], "=")
			byDN[key] = &autofsMap{at: at, dn: dn, name: name}
			maps = append(maps, byDN[key])
		}
		return byDN[key]
	}
	c.parseLDIF(file, text, func(r ldifRecord) {
		dn := splitDN(r.first("dn"))
		is := func(classes ...string) bool {
			return slices.ContainsFunc(r.values["objectclass"], func(class string) bool { return slices.Contains(classes, strings.ToLower(class)) })
		}
		switch change := strings.ToLower(r.first("changetype")); {
		case r.values["result"] != nil && !strings.HasPrefix(r.first("result"), "0"):
			c.leaveOut(r.at, "the search ended with %.100q, so the dump is not whole; dump again with paging (ldapsearch -E pr=500/noprompt) or slapcat", r.first("result"))
		case r.values["ref"] != nil:
			c.leaveOut(r.at, "the LDAP referral to %.200q is not followed; dump that server too", r.first("ref"))
		case change != "" && change != "add":
			c.leaveOut(r.at, "a record with changetype %.50q is not an entry; import a dump of the directory", change)
		case is("automountmap", "nismap"):
			mapAt(dn, r.at)
		case is("automount", "nisobject") || r.values["automountinformation"] != nil || r.values["nismapentry"] != nil:
			entries, err := ldapEntries(r)
			if err == nil && len(dn) < 2 {
				err = errors.New("the entry has no DN below a map")
			}
			if err != nil {
				c.leaveOut(r.at, "%v", err)
				return
			}
			m := mapAt(dn[1:], r.at)
			m.entries = append(m.entries, entries...)
		}
	})
	return maps
}

func ldapEntries(r ldifRecord) (entries []mapEntry, err error) {
	for _, name := range []string{"dn", "automountkey", "cn", "automountinformation", "nismapentry"} {
		if err := r.faults[name]; err != nil {
			return nil, err
		}
	}
	keys := r.values["automountkey"]
	if keys == nil {
		keys = keysFromCN(r.values["cn"])
	}
	values := slices.Concat(r.values["automountinformation"], r.values["nismapentry"])
	if len(keys) == 0 || len(values) != 1 {
		return nil, fmt.Errorf("an entry needs a key and one value, and this has %d and %d", len(keys), len(values))
	}
	words, _, err := splitWords(strings.NewReplacer("\\\n", "", "\n", " ", "\r", " ").Replace(values[0]))
	if err != nil {
		return nil, err
	}
	for _, key := range keys {
		if key == "/" { // since * is special in LDAP filters
			key = namespace.WildcardName
		}
		entries = append(entries, mapEntry{at: r.at, key: key, words: words})
	}
	return entries, nil
}

// keysFromCN undoes the %A and %[ABC] with which capitals are kept apart in cn,
// which ignores case. An entry may hold the plain form of such a key as well.
func keysFromCN(values []string) (keys []string) {
	seen := map[string]bool{}
	for _, value := range values {
		var b strings.Builder
		for rest := value; rest != ""; {
			var before string
			before, rest, _ = strings.Cut(rest, "%")
			b.WriteString(before)
			if capitals, after, ok := strings.Cut(rest, "]"); ok && strings.HasPrefix(rest, "[") {
				b.WriteString(capitals[1:])
				rest = after
			} else if strings.HasPrefix(rest, "%") {
				b.WriteByte('%')
				rest = rest[1:]
			}
		}
		if key := b.String(); !seen[key] {
			keys, seen[key] = append(keys, key), true
		}
	}
	return keys
}
