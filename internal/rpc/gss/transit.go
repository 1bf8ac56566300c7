package gss

import (
	"slices"
	"strings"

	"github.com/jcmturner/gokrb5/v8/iana/errorcode"
	"github.com/jcmturner/gokrb5/v8/iana/flags"
	"github.com/jcmturner/gokrb5/v8/messages"
)

// checkTransit judges the realms that a ticket came through, unless the KDC has (RFC 4120 2.7).
// Any realm on the way can name any client, so each must be on the path from the client's to ours.
func checkTransit(t *messages.EncTicketPart, client principal, ours string) error {
	if len(t.Transited.Contents) == 0 || t.Flags.At(flags.TransitedPolicyChecked) != 0 {
		return nil
	}
	p, err := Credentials{}.profile()
	if err != nil {
		return refusal(errorcode.KDC_ERR_PATH_NOT_ACCEPTED, "the ticket of %q came through other realms, and [capaths] cannot be read: %v", client, err)
	}
	path, previous := p.realmPath(client.realm, ours), ""
	for realm := range strings.SplitSeq(string(t.Transited.Contents), ",") {
		// Of the short forms of RFC 4120 3.3.3.2 only this one is undone. The others match no realm.
		if strings.HasSuffix(realm, ".") {
			realm += previous
		}
		if previous = realm; !slices.Contains(path, realm) {
			return refusal(errorcode.KDC_ERR_PATH_NOT_ACCEPTED,
				"the ticket of %q came through the realm %.200q, which neither the KDC nor [capaths] in krb5.conf approves on the way from %q to %q",
				client, realm, client.realm, ours)
		}
	}
	return nil
}

// realmPath returns the realms that may vouch for a client of from, on the way to another realm.
// As with MIT, those are what [capaths] lists, or else the ones between the two in the tree of names.
func (p profile) realmPath(from, to string) []string {
	if from == to {
		return nil
	}
	path := []string{from}
	if listed := p[setting{"capaths", from, to}]; len(listed) > 0 {
		for _, value := range listed {
			words := strings.Fields(value)
			if len(words) == 0 || words[0][0] == '.' {
				break
			}
			path = append(path, words[0])
		}
		return path
	}
	up, down := lineage(from), lineage(to)
	for len(up) > 1 && len(down) > 1 && up[len(up)-2] == down[len(down)-2] { // above the nearest realm that both are in
		up, down = up[:len(up)-1], down[:len(down)-1]
	}
	return slices.DeleteFunc(slices.Concat(path, up, down), func(realm string) bool { return realm == to })
}

// lineage returns A.B.C, B.C and C.
func lineage(realm string) (realms []string) {
	for ; realm != ""; _, realm, _ = strings.Cut(realm, ".") {
		realms = append(realms, realm)
	}
	return realms
}
