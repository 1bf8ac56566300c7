package importer

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/mountopt"
)

// optionText is what the lists of options on the way to a mount add up to, with commas.
type optionText struct {
	// used is what automount makes of the lists, and written has all of them.
	used, written string
}

func optionsIn(list string) optionText { return optionText{list, list} }

// with adds a nearer list. automount forgets the outer one if the nearer holds its
// text anywhere, even as "proto" holds "ro".
func (o optionText) with(nearer optionText) optionText {
	join := func(a, b string) string { return strings.Trim(a+","+b, ",") }
	if strings.Contains(nearer.used, o.used) {
		o.used = ""
	}
	return optionText{join(o.used, nearer.used), join(o.written, nearer.written)}
}

// mountOptions is a list of options, sorted into what they are for.
type mountOptions struct {
	fstype string
	// port goes into the locations.
	port uint16
	list mountopt.List
	// refused says why options are missing from list.
	refused []error
	err     error
}

// forAutomounter has the options that are not meant for mount. automount drops bg.
var forAutomounter = strings.Fields(`defaults bg nofg browse nobrowse ghost nobind symlink nosymlink strict nonstrict strictexpire
	slave private shared timeout negative-timeout positive-timeout mode use-weight-only no-use-weight-only
	random-multimount-selection debug verbose`)

// implied has what mount(8) adds for options that are themselves refused.
var implied = map[string]string{"user": "noexec,nosuid,nodev", "users": "noexec,nosuid,nodev", "owner": "nosuid,nodev", "group": "nosuid,nodev"}

func parseOptions(text string) (o mountOptions) {
	var kept []string
	for _, option := range splitOptions(strings.ReplaceAll(text, keyMark, "&")) {
		switch name, value, _ := strings.Cut(option, "="); {
		case name == "fstype":
			o.fstype = value
		case name == "port":
			port, err := strconv.ParseUint(value, 10, 16)
			if o.port = uint16(port); err != nil {
				o.err = fmt.Errorf("the port %.50q is not a number up to 65535", value)
			}
		case slices.Contains(forAutomounter, name):
		default:
			if _, err := mountopt.Parse(option); err != nil {
				o.refused, option = append(o.refused, err), implied[option]
			}
			kept = append(kept, option)
		}
	}
	if o.err == nil {
		o.list, o.err = mountopt.Parse(strings.Join(kept, ","))
	}
	if o.fstype == "nfs4" { // which never falls back to NFSv3
		o.list = mountopt.MustParse("vers=4").With(o.list)
	}
	return o
}

func (o mountOptions) isNFS() bool { return o.fstype == "" || isNFSType(o.fstype) }

func splitOptions(list string) []string {
	return strings.FieldsFunc(list, func(r rune) bool { return r == ',' })
}

// options is parseOptions, once for each of the few lists that the entries of a large map share.
func (c *collector) options(text string) mountOptions {
	o, ok := c.parsed[text]
	if !ok {
		o = parseOptions(text)
		c.parsed[text] = o
	}
	return o
}

// addNFS adds the junction for one NFS mount.
func (c *collector) addNFS(at manifest.Source, path string, locations []string, text optionText, wildcard bool) error {
	o := c.options(text.used)
	switch {
	case !o.isNFS():
		return fmt.Errorf("the file system type %.50q is not NFS", o.fstype)
	case o.err != nil:
		return o.err
	}
	contents, err := parseReplicas(locations, o.port, wildcard)
	if err != nil || !c.add(manifest.Entry{Source: at, Options: o.list, Contents: contents}, path, wildcard) {
		return err
	}
	for _, err := range o.refused {
		c.warn(at, "imported without one option: %.300v", err)
	}
	if all := c.options(text.written); all.list != o.list {
		c.warn(at, "the options are %q and not %q: automount drops a list of options whose text occurs inside the next list", o.list, all.list)
	}
	return nil
}
