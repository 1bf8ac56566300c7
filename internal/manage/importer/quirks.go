package importer

import (
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"
)

// This file knows the entries whose meaning is plain, but which automount 5.1 ignores
// or misreads. They are imported as they were meant, with a warning.

// maxAutomountEntry is the length of the longest entry that automount reads.
const maxAutomountEntry = 16384

var (
	quotedText      = regexp.MustCompile(`\\.|"[^"]*"`)
	escapeThenQuote = regexp.MustCompile(`\\.[\\"]`)
	// lostEscape matches the escapes that do not last, since automount takes backslashes out before it cuts an entry into words.
	lostEscape = regexp.MustCompile(`\\([\\"]|\s([-/#\s]|$|.*:/))`)
	loneDollar = regexp.MustCompile(`\$[^\w{\s]`)
	// listedIPv6 matches an IPv6 address before a weight or another host.
	listedIPv6 = regexp.MustCompile(`:.*[,(]`)
	// masterOption is the form of one option of a master map, apart from the automounter's own.
	masterOption = regexp.MustCompile(`^(-?[A-Za-z_][\w-]*(=([\w.:-]+|"[\w.:-]+"))?|--(no-)?slashify-colons)$`)
)

func isNotASCII(r rune) bool { return r >= utf8.RuneSelf }

// lineQuirk looks at a line of a map file, and at its key as that is written.
func lineQuirk(l line, key, comment string) string {
	value := l.text[l.indent()+len(key):]
	switch {
	case len(l.text) > maxAutomountEntry:
		return fmt.Sprintf("automount ignores an entry of over %d bytes", maxAutomountEntry)
	case key[0] == '\\':
		return "automount ignores a key that starts with a backslash"
	case key[0] != '/' && strings.ContainsFunc(key, isNotASCII) && strings.ContainsFunc(quotedText.ReplaceAllString(key, ""), isNotASCII):
		return "automount on x86 ignores a key that is not ASCII, unless it is in double quotes"
	case strings.Count(comment, `"`)%2 == 1:
		return "automount ignores it, since its comment has a double quote that is not closed"
	case l.brokenWord:
		return "automount may misread it, since a line ends inside double quotes or right after an escaped character"
	case strings.Contains(l.text, `\`) && escapeThenQuote.MatchString(l.text):
		return "automount may misread it, since a backslash or a quote follows an escaped character"
	case strings.Contains(value, `\`) && lostEscape.MatchString(value):
		return "automount may misread it, since it drops a backslash too early; double quotes would work"
	case strings.Contains(value, "$") && loneDollar.MatchString(quotedText.ReplaceAllString(strings.TrimSuffix(value, comment), "-")):
		return "automount drops a $ that starts no variable, unless it is in double quotes or ends the location"
	}
	return ""
}

func includeQuirk(e mapEntry) string {
	if len(e.words) > 0 {
		return "automount reads what follows the name of an included map as another entry, and never as options"
	}
	return ""
}

// mountQuirk looks at one of the mounts of an entry in a sun map.
func mountQuirk(e mapEntry, m mount, s scope) string {
	if m.offset != "" && s.laterPart {
		return "automount gives its offsets the options and variables of the first part of the multi map"
	}
	for _, location := range m.locations {
		hosts, dir, _ := strings.Cut(location, ":/")
		switch {
		case isURL(location):
			return fmt.Sprintf("automount on Linux knows no URLs, and takes %.100q for a path on the host nfs", location)
		case strings.HasSuffix(location, ",") && hosts == location:
			return "automount ignores it, since a blank follows a comma in its list of hosts"
		case strings.ContainsFunc(hosts, isNotASCII):
			return "automount ignores it, since a host's name is not ASCII"
		case strings.Contains(hosts, ":") && listedIPv6.MatchString(hosts):
			return "automount misreads an IPv6 address before a weight or another host"
		case strings.Contains(dir, ":/"):
			return "automount misreads it, since a path has a colon before a slash"
		}
	}
	if strings.ContainsAny(e.key, `"\`) && strings.Contains(strings.Join(e.words, " "), "&") {
		return "automount misreads it, since & stands for a key with a quote or a backslash"
	}
	return ""
}

// masterQuirk looks at an entry of a master map. options are the words after the map's name.
func masterQuirk(e mapEntry, options []string) string {
	const spoils = "automount rejects the line for %s, and may then reject the lines after it"
	switch {
	case e.quoted || strings.Contains(e.words[0], `"`):
		return fmt.Sprintf(spoils, "its double quotes")
	case e.commented:
		return "automount reads a comment at the end of this line as more options, or rejects the line; give the comment a line of its own"
	}
	list := strings.Join(options, " ")
	if definitionGap.MatchString(" " + list) {
		return "automount does not define a variable that has a blank after its -D"
	}
	if strings.Contains(list, ",,") || strings.HasSuffix(list, ",") {
		return fmt.Sprintf(spoils, "an empty option")
	}
	for _, option := range masterOptions(options) {
		if !masterOption.MatchString(option) && !masterDefinition.MatchString(option) {
			return fmt.Sprintf(spoils, fmt.Sprintf("the form of the option %.50q", option))
		}
	}
	return ""
}

var masterDefinition = regexp.MustCompile(`^-D[A-Za-z_][\w.-]*=[\w.:-]+$`)
