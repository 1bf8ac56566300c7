package mountopt

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
)

// kind is one thing that options set. Its names exclude one another.
type kind struct {
	names []string
	// value checks what follows "=" and returns its usual spelling. It is nil for a flag.
	value func(string) (string, error)
}

func (k kind) key() string { return k.names[0] }

func flag(names ...string) kind { return kind{names: names} }

func toggle(name string) kind { return flag(name, "no"+name) }

func valued(name string, value func(string) (string, error)) kind {
	return kind{[]string{name}, value}
}

// The values of sec and xprtsec, weakest first.
var (
	flavors  = []string{"none", "sys", "krb5", "krb5i", "krb5p"}
	policies = []string{"none", "tls", "mtls"}
)

var (
	count   = number(0, math.MaxInt32)
	port    = number(0, math.MaxUint16)
	host    = matching(`^[A-Za-z0-9_][A-Za-z0-9_.:-]{0,252}$`, "a host name")
	context = matching(`^\w[\w.:-]{0,254}$`, "an SELinux context without quotes or commas")
)

// kinds has the options of nfs(5) and the generic ones of mount(8), in the order of a List.
var kinds = []kind{
	flag("ro", "rw"), toggle("suid"), toggle("dev"), toggle("exec"), flag("nosymfollow", "symfollow"),
	valued("vers", oneOf("2", "3", "4", "4.0", "4.1", "4.2")), valued("minorversion", number(0, 2)),
	valued("proto", oneOf("tcp", "tcp6", "udp", "udp6", "rdma", "rdma6")), valued("port", port),
	valued("sec", flavorList), valued("xprtsec", oneOf(policies...)),
	flag("hard", "soft", "softerr"), toggle("softreval"), toggle("intr"),
	valued("timeo", number(1, math.MaxInt32)), valued("retrans", count), valued("retry", count), flag("fg", "bg"),
	valued("rsize", count), valued("wsize", count), valued("bsize", count),
	toggle("ac"), valued("actimeo", count), // before the four that refine it
	valued("acregmin", count), valued("acregmax", count), valued("acdirmin", count), valued("acdirmax", count),
	toggle("cto"), valued("lookupcache", oneOf("all", "none", "pos", "positive")), toggle("rdirplus"),
	valued("nconnect", number(1, 16)), valued("max_connect", number(1, 16)), toggle("trunkdiscovery"),
	toggle("sharecache"), toggle("resvport"), toggle("fsc"), toggle("migration"), toggle("acl"),
	toggle("lock"), valued("local_lock", oneOf("all", "flock", "posix", "none")),
	valued("write", oneOf("lazy", "eager", "wait")), toggle("alignwrite"), toggle("posix"),
	valued("mountport", port), valued("mountproto", oneOf("tcp", "tcp6", "udp", "udp6")),
	valued("mounthost", host), valued("mountvers", number(1, 3)), valued("namlen", count), valued("clientaddr", address),
	flag("sync", "async"), flag("dirsync"), flag("atime", "noatime", "relatime", "strictatime"),
	flag("norelatime"), flag("nostrictatime"), toggle("diratime"), toggle("lazytime"), toggle("iversion"), toggle("mand"),
	valued("context", context), valued("fscontext", context), valued("defcontext", context), valued("rootcontext", context),
	flag("silent", "loud"), flag("sloppy"), flag("defaults"), toggle("auto"), flag("nouser"), flag("nofail"), flag("_netdev"),
}

var kindOf = func() map[string]kind {
	m := map[string]kind{}
	for _, k := range kinds {
		for _, name := range k.names {
			m[name] = k
		}
	}
	return m
}()

// aliases gives the usual spelling of whole options.
var aliases = map[string]string{
	"tcp": "proto=tcp", "udp": "proto=udp", "rdma": "proto=rdma",
	"v2": "vers=2", "v3": "vers=3", "v4": "vers=4", "v4.0": "vers=4.0", "v4.1": "vers=4.1", "v4.2": "vers=4.2",
}

// barred says why an option that mount(8) knows is none here, or returns "".
func barred(name string) string {
	switch name {
	case "user", "users", "owner", "group":
		return "it lets ordinary users mount and unmount; for what it implies, write nosuid,nodev,noexec"
	case "addr", "mountaddr":
		return "the server is the location's"
	case "bind", "rbind", "move", "remount", "loop", "helper", "uhelper", "fstype",
		"shared", "rshared", "slave", "rslave", "private", "rprivate", "unbindable", "runbindable":
	default:
		if !strings.HasPrefix(strings.ToLower(name), "x-") {
			return ""
		}
	}
	return "it does something other than mount the location with NFS"
}

// canonical checks one option, and returns its usual spelling.
func canonical(word string) (string, error) {
	if usual, ok := aliases[word]; ok {
		return usual, nil
	}
	name, value, hasValue := strings.Cut(word, "=")
	if name, value = strings.TrimSpace(name), strings.TrimSpace(value); name == "nfsvers" {
		name = "vers"
	}
	k, known := kindOf[name]
	switch {
	case barred(name) != "":
		return "", fmt.Errorf("the mount option %q is not allowed: %s", word, barred(name))
	case !known:
		names := slices.Concat(slices.Sorted(maps.Keys(kindOf)), []string{"nfsvers", "tcp", "udp", "rdma"})
		if near := nearest(name, names); near != "" {
			if hasValue {
				near += "=" + value
			}
			return "", fmt.Errorf("unknown mount option %q; did you mean %q?", word, near)
		}
		return "", fmt.Errorf("unknown mount option %q; nfs(5) and mount(8) list them, and commas separate them", word)
	case k.value == nil && hasValue:
		return "", fmt.Errorf("the mount option %s takes no value, but is written %q", name, word)
	case k.value == nil:
		return name, nil
	}
	value, err := k.value(value)
	if err != nil {
		return "", fmt.Errorf("the mount option %q needs %w", word, err)
	}
	return name + "=" + value, nil
}

func number(least, most uint64) func(string) (string, error) {
	return func(value string) (string, error) {
		n, err := strconv.ParseUint(value, 0, 32) // the kernel, too, reads 0x10 and 020 as 16
		if err != nil || n < least || n > most {
			return "", fmt.Errorf("a number from %d to %d", least, most)
		}
		return strconv.FormatUint(n, 10), nil
	}
}

func oneOf(values ...string) func(string) (string, error) {
	return func(value string) (string, error) {
		if !slices.Contains(values, value) {
			return "", fmt.Errorf("one of the values %s", strings.Join(values, ", "))
		}
		return value, nil
	}
}

func matching(pattern, what string) func(string) (string, error) {
	re := sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(pattern) }) // every mount starts this program
	return func(value string) (string, error) {
		if !re().MatchString(value) {
			return "", errors.New(what)
		}
		return value, nil
	}
}

// flavorList keeps the order, which is the client's preference.
func flavorList(value string) (string, error) {
	var list []string
	for flavor := range strings.SplitSeq(value, ":") {
		if _, err := oneOf(flavors...)(flavor); err != nil {
			return "", fmt.Errorf("%w, or several with colons between them", err)
		}
		if !slices.Contains(list, flavor) {
			list = append(list, flavor)
		}
	}
	return strings.Join(list, ":"), nil
}

func address(value string) (string, error) {
	addr, err := netip.ParseAddr(value)
	if err != nil || addr.Zone() != "" {
		return "", errors.New("an IP address")
	}
	return addr.String(), nil
}
