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
// backslashes go, and outside them & becomes key and $NAME its value.
func expand(words []string, key string, variables map[string]string) (expanded []string, err error) {
	size := 0
	for _, word := range words {
		var b strings.Builder
		quoted := false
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
			case c == '$' && variables != nil:
				value, length, err := variableAt(word[i:], variables)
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
	words, err := expand([]string{word}, "&", nil)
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
	case length == 1, !ok && name == "DOLLAR":
		return "$", length, nil
	case !ok:
		return "", 0, fmt.Errorf("the variable %.50q has no value; give the one for all clients with -D NAME=VALUE", name)
	}
	return value, length, nil
}

// mount is one of the mounts of an entry.
type mount struct {
	offset    string // "" for the key itself
	options   []string
	locations []string
}

// parseMounts reads [-options] [location...] {/offset [-options] location...}.
func parseMounts(words []string) (mounts []mount, err error) {
	var shared []string
	for ; len(words) > 0 && words[0][0] == '-'; words = words[1:] {
		shared = append(shared, splitOptions(words[0])...)
	}
	for _, word := range words {
		if word[0] == '/' || mounts == nil {
			mounts = append(mounts, mount{options: slices.Clip(shared)})
		}
		switch m := &mounts[len(mounts)-1]; {
		case word[0] == '/':
			m.offset = strings.Trim(word, "/")
		case word[0] != '-':
			m.locations = append(m.locations, word)
		case len(m.locations) > 0:
			return nil, fmt.Errorf("the options %.100q come after the location", word)
		default:
			m.options = append(m.options, splitOptions(word)...)
		}
	}
	if mounts == nil {
		return nil, errors.New("the entry has no location; a line goes on only after a backslash")
	}
	return mounts, nil
}

func splitOptions(word string) []string {
	return strings.FieldsFunc(strings.TrimLeft(word, "-"), func(r rune) bool { return r == ',' })
}

// lastOption returns the value of the last key=value among options.
func lastOption(options []string, key string) string {
	for _, option := range slices.Backward(options) {
		if value, ok := strings.CutPrefix(option, key+"="); ok {
			return value
		}
	}
	return ""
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
	// A list of hosts may have blanks after its commas.
	for word := range strings.SplitSeq(strings.ReplaceAll(strings.Join(words, "\n"), ",\n", ","), "\n") {
		hosts, dir, err := splitLocation(word, wildcard)
		if err != nil {
			return manifest.Contents{}, err
		}
		for host := range strings.SplitSeq(hosts, ",") {
			var r weighted
			if name, weight, ok := strings.Cut(host, "("); ok {
				if r.weight, err = strconv.ParseUint(strings.TrimSuffix(weight, ")"), 10, 32); err != nil {
					return manifest.Contents{}, fmt.Errorf("the weight in %.100q is not a number", host)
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

func splitLocation(word string, wildcard bool) (hosts, dir string, err error) {
	hosts, dir, ok := strings.Cut(word, ":/")
	shown := strings.ReplaceAll(word, keyMark, "&")
	switch {
	case strings.HasPrefix(word, ":"):
		return "", "", fmt.Errorf("%.100q is a device, a local directory or a share, not an NFS location", shown)
	case !ok:
		return "", "", fmt.Errorf("%.100q is not of the form host:/path", shown)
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
