package mountopt

import (
	"slices"
	"strings"
)

// Protection says how far a list protects a client, as a level for each of protectors.
type Protection [4]int

var protectors = [...]string{"nosuid", "nodev", "sec", "xprtsec"}

// Protection returns what l gives of nosuid, nodev, sec and xprtsec.
func (l List) Protection() Protection {
	flag := map[bool]int{true: 1}
	return Protection{flag[l.Has("nosuid")], flag[l.Has("nodev")], weakest(flavors, l.Value("sec")), weakest(policies, l.Value("xprtsec"))}
}

// weakest returns the lowest place in order that a value with colons has, or 0. A server picks
// from a list, so a list is as strong as its weakest member.
func weakest(order []string, value string) int {
	return max(0, slices.IndexFunc(order, func(v string) bool { return slices.Contains(strings.Split(value, ":"), v) }))
}

// Lacks names an option in which p is weaker than floor, or returns "".
func (p Protection) Lacks(floor Protection) string {
	for i, name := range protectors {
		if p[i] < floor[i] {
			return name
		}
	}
	return ""
}

// Min returns what both give.
func (p Protection) Min(q Protection) Protection {
	for i := range p {
		p[i] = min(p[i], q[i])
	}
	return p
}

// Max returns what either gives.
func (p Protection) Max(q Protection) Protection {
	for i := range p {
		p[i] = max(p[i], q[i])
	}
	return p
}
