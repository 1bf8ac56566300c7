package importer

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage/manifest"
)

// keyMark stands for an & in a wildcard's entry, apart from one that is only text.
// No input holds it.
const keyMark = "\x00"

// maxEntryBytes bounds an entry once its key and variables are filled in.
const maxEntryBytes = 1 << 20

// expand turns the words of a sun map's entry (autofs(5)) into text: quotes and
// backslashes go, and outside them & becomes key, $NAME its value, and a colon in a
// location's path a slash.
func expand(words []string, key string, s scope) (expanded []string, err error) {
	size := 0
	for _, word := range words {
		var b strings.Builder
		quoted, inPath := false, false
		for i := 0; i < len(word); i++ {
			switch c := word[i]; {
			case c == '"':
				quoted = !quoted
			case quoted:
				b.WriteByte(c)
			case c == '\\' && i+1 < len(word):
				if _, ok := octalAt(word[i:]); ok {
					return nil, fmt.Errorf("autofs has no octal escapes, and reads %s as %s; use double quotes", word[i:i+4], word[i+1:i+4])
				}
				i++
				b.WriteByte(word[i])
			case c == '&':
				b.WriteString(key)
			case c == ':' && inPath:
				b.WriteByte('/')
			case c == ':':
				inPath = !s.keepColons && strings.HasPrefix(word[i:], ":/") && !isURL(word)
				b.WriteByte(c)
			case c == '$' && s.variables != nil:
				value, length, err := variableAt(word[i:], s.variables)
				if err != nil {
					return nil, err
				}
				b.WriteString(value)
				i += length - 1
			default:
				b.WriteByte(c)
			}
			if size+b.Len() > maxEntryBytes {
				return nil, fmt.Errorf("the entry is over the limit of %d bytes", maxEntryBytes)
			}
		}
		if size += b.Len(); b.Len() > 0 {
			expanded = append(expanded, b.String())
		}
	}
	return expanded, nil
}

// unquote is expand for a key or a word of the master map, which have no & or $.
func unquote(word string) (string, error) {
	words, err := expand([]string{word}, "&", scope{keepColons: true})
	return strings.Join(words, ""), err
}

// variableAt reads the $NAME or ${NAME} that text starts with.
func variableAt(text string, variables map[string]string) (value string, length int, err error) {
	const nameBytes = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_"
	length = len(text) - len(strings.TrimLeft(text[1:], nameBytes))
	name := text[1:length]
	if strings.HasPrefix(text, "${") {
		if length = strings.IndexByte(text, '}') + 1; length == 0 {
			return "", 0, errors.New("a ${ is not closed")
		}
		name = text[2 : length-1]
	}
	value, ok := variables[name]
	switch {
	case length == 1, !ok && name == "dollar":
		return "$", length, nil
	case !ok:
		return "", 0, fmt.Errorf("the variable %.50q has no value; give the one for all clients with -D NAME=VALUE", name)
	}
	return value, length, nil
}

// mount is one of the mounts of an entry.
type mount struct {
	offset    string // "" for the key itself
	options   optionText
	locations []string
}

// parseMounts reads [-options] [location...] {/offset [-options] location...}.
// inherit adds the options that the entry gets from its map.
func parseMounts(words []string, inherit func(own optionText) optionText) (mounts []mount, err error) {
	var own optionText
	for ; len(words) > 0 && words[0][0] == '-'; words = words[1:] {
		own = own.with(optionsIn(words[0][1:]))
	}
	shared := inherit(own)
	for _, word := range words {
		if word[0] == '/' || mounts == nil {
			mounts = append(mounts, mount{options: shared})
		}
		switch m := &mounts[len(mounts)-1]; {
		case word[0] == '/':
			m.offset = strings.Trim(word, "/")
		case word[0] != '-':
			m.locations = append(m.locations, word)
		case len(m.locations) > 0:
			return nil, fmt.Errorf("the options %.100q come after the location", word)
		default:
			m.options = m.options.with(optionsIn(word[1:]))
		}
	}
	if mounts == nil {
		return nil, errors.New("the entry has no location; a line goes on only after a backslash")
	}
	return mounts, nil
}

// weighted is a location with its autofs weight. Lower is better.
type weighted struct {
	location fedfs.Location
	weight   uint64
}

// parseReplicas reads locations of the form host[(weight)][,host...]:/path. Equal
// weights become equal orders, which share the clients.
func parseReplicas(words []string, port uint16, wildcard bool) (manifest.Contents, error) {
	var replicas []weighted
	var start strings.Builder
	for i, word := range words {
		// A list of hosts may have blanks after its commas.
		if start.WriteString(word); i < len(words)-1 && strings.HasSuffix(word, ",") && !strings.Contains(word, ":/") {
			continue
		}
		word = start.String()
		start.Reset()
		hosts, dir, err := splitLocation(word, wildcard)
		port := port
		if err == nil && isURL(word) {
			var l fedfs.Location
			l, err = fedfs.ParseURI(strings.ReplaceAll(word, keyMark, "&"))
			if hosts, dir = l.Server.Host(), l.Path.String(); l.Server.Port() != fedfs.NFSPort {
				port = l.Server.Port()
			}
		}
		if err != nil {
			return manifest.Contents{}, err
		}
		for host := range strings.SplitSeq(hosts, ",") {
			var r weighted
			if name, weight, ok := strings.Cut(host, "("); ok {
				weight, closed := strings.CutSuffix(weight, ")")
				if r.weight, err = strconv.ParseUint(weight, 10, 32); err != nil || !closed {
					return manifest.Contents{}, fmt.Errorf("the weight in %.100q is not a number in parentheses", host)
				}
				host = name
			}
			switch r.location, err = newLocation(host, port, dir); {
			case err != nil:
				return manifest.Contents{}, err
			case slices.ContainsFunc(replicas, func(other weighted) bool { return other.location == r.location }):
			case len(replicas) == fedfs.MaxFSLs:
				return manifest.Contents{}, errTooManyLocations
			default:
				replicas = append(replicas, r)
			}
		}
	}
	return contentsByWeight(replicas)
}

func isURL(word string) bool { return len(word) > 6 && strings.EqualFold(word[:6], "nfs://") }

func splitLocation(word string, wildcard bool) (hosts, dir string, err error) {
	hosts, dir, ok := strings.Cut(word, ":/")
	shown := strings.ReplaceAll(word, keyMark, "&")
	switch {
	case strings.HasPrefix(word, ":"):
		return "", "", fmt.Errorf("%.100q is a device, a local directory or a share, not an NFS location", shown)
	case !ok:
		return "", "", fmt.Errorf("%.100q is not of the form host:/path", shown)
	case slices.Contains(strings.Split(hosts, ","), "") || strings.Contains(","+hosts, ",("):
		return "", "", fmt.Errorf("%.100q has a replica without a host", shown)
	case strings.Contains(hosts, keyMark):
		return "", "", fmt.Errorf("%.100q has & in its host, and a wildcard junction replaces it only in the path; list the keys", shown)
	case wildcard && strings.Contains(dir, "&"):
		return "", "", fmt.Errorf("%.100q has an & that is only text, which a wildcard junction would replace", shown)
	}
	return hosts, "/" + strings.ReplaceAll(dir, keyMark, "&"), nil
}

func contentsByWeight(replicas []weighted) (_ manifest.Contents, err error) {
	slices.SortStableFunc(replicas, func(a, b weighted) int { return cmp.Compare(a.weight, b.weight) })
	fileset := fedfs.Fileset{TTL: fedfs.DefaultTTL}
	for i, r := range replicas {
		level := i > 0 && r.weight == replicas[i-1].weight
		if fileset.FSLs, err = fedfs.AppendWritable(fileset.FSLs, []fedfs.Location{r.location}, level); err != nil {
			return manifest.Contents{}, err
		}
	}
	return manifest.ContentsOf(&fileset), nil
}
