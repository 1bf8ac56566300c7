package mountopt

import (
	"slices"
	"strings"

	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
)

// Trust returns what a client mounts with, given its own set-up and a gateway's options.
// The set-up has nosuid and nodev unless it says suid or dev. The gateway's options win,
// except that they undo no restriction and weaken neither sec nor xprtsec.
func Trust(own, gateway List) List {
	own = List{"nosuid,nodev"}.With(own)
	s := own.With(gateway).settings()
	for _, restriction := range []string{"ro", "nosuid", "nodev", "noexec", "nosymfollow"} {
		if own.Has(restriction) {
			s.put(restriction)
		}
	}
	for name, order := range map[string][]string{"sec": flavors, "xprtsec": policies} {
		mine := own.Value(name)
		if mine == "" {
			continue
		}
		floor := weakest(order, mine)
		strong := slices.DeleteFunc(strings.Split(gateway.Value(name), ":"), func(v string) bool { return slices.Index(order, v) < floor })
		if len(strong) > 0 {
			mine = strings.Join(strong, ":")
		}
		s.put(name + "=" + mine)
	}
	return s.list()
}

// plain has what an NFSv4 mount without options does anyway, and what has no effect on it.
var plain = strings.Fields(`rw suid dev exec symfollow vers=4 proto=tcp port=2049 sec=sys xprtsec=none hard nosoftreval intr nointr
	fg bg ac cto lookupcache=all rdirplus sharecache resvport nofsc nomigration acl lock local_lock=none async atime relatime diratime
	silent loud sloppy defaults auto noauto nouser nofail _netdev`)

// NotByReferral returns the options that a client does not get by following a referral.
// A referral carries none: the new mount copies those of the gateway's mount. So these
// are all that differ from a mount without options.
func (l List) NotByReferral() List {
	return l.Filter(func(option string) bool { return !slices.Contains(plain, option) })
}

// Transport returns what xprtsec asks for.
func (l List) Transport() oncrpc.Transport {
	transport, _ := oncrpc.ParseTransport(l.Value("xprtsec")) // without it, clear text
	return transport
}
