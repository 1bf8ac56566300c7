package gss

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jcmturner/gokrb5/v8/iana/errorcode"
	"github.com/jcmturner/gokrb5/v8/messages"
)

// missMemory is how long a ticket that no key opened counts against the keytab. Clients go on
// sending such tickets, and anyone can make one up, so it need not be long and must not be.
const missMemory = 15 * time.Minute

// miss is a ticket that no key opened.
type miss struct {
	ticket messages.Ticket
	at     time.Time
}

// State is how a service and its keytab are.
type State struct {
	Service string `json:"service"`
	// Accepted and Refused count tickets. RPCSEC_GSS adds forged and altered calls to Refused, and
	// gives the contexts that it holds and the calls that it dropped for their sequence number.
	Accepted uint64 `json:"accepted"`
	Refused  uint64 `json:"refused"`
	Contexts int    `json:"contexts"`
	Replayed uint64 `json:"replayed"`
	// Unreadable says why the keytab cannot be read, and Lacking which key it is known to lack.
	Unreadable string `json:"keytab_unreadable,omitempty"`
	Lacking    string `json:"keytab_lacking,omitempty"`
}

// State reads the keytab again, so a repair shows at once.
func (a *Acceptor) State() *State {
	s := &State{Service: a.service, Accepted: a.accepted.Load(), Refused: a.refused.Load()}
	keys, err := a.keys()
	if err != nil {
		s.Unreadable = err.Error()
	}
	if a.hadKeys && len(keys) == 0 {
		s.Lacking = fmt.Sprintf("keytab: %s has no AES key for %s/HOST any more", a.keytab, a.service)
	} else if m := a.lastMiss.Load(); m != nil && time.Since(m.at) < missMemory {
		if _, _, err := openTicket(m.ticket, keys); err != nil && !superseded(m.ticket, keys) {
			s.Lacking = fmt.Sprintf("keytab: no key in %s opens a client's ticket of version %d and type %d for %.200q",
				a.keytab, m.ticket.EncPart.KVNO, m.ticket.EncPart.EType, serverOf(m.ticket))
		}
	}
	return s
}

// superseded reports whether a ticket is older than its service's key, which is no fault of the keytab.
func superseded(t messages.Ticket, keys []longTermKey) bool {
	return slices.ContainsFunc(keys, func(k longTermKey) bool {
		return k.owner.resembles(serverOf(t)) && k.version > uint32(t.EncPart.KVNO)
	})
}

// ErrOldKey means that the KDC has a key that a keytab lacks.
var ErrOldKey = errors.New("lacks the KDC's present key")

// CheckKeys logs in with c's keytab, and tries the keytab on a new ticket for each of its names
// SERVICE/HOST. Names that the KDC does not know do no harm, since no client gets a ticket for them.
func (c Credentials) CheckKeys(ctx context.Context, service string) error {
	keys, err := readKeytab(c.Keytab)
	if keys = keysOf(service, keys); len(keys) == 0 {
		return err
	}
	p, err := c.profile()
	if err != nil {
		return err
	}
	held, err := c.tickets(ctx, p)
	if hasCode(err, errorcode.KDC_ERR_PREAUTH_FAILED) {
		return fmt.Errorf("keytab: %s %w: %w", c.Keytab, ErrOldKey, err)
	} else if err != nil {
		return err
	}
	for i, key := range keys {
		if slices.ContainsFunc(keys[:i], func(k longTermKey) bool { return k.owner.equal(key.owner) }) {
			continue
		}
		t, err := p.serviceTicket(ctx, held, key.owner)
		if hasCode(err, errorcode.KDC_ERR_S_PRINCIPAL_UNKNOWN) {
			continue
		} else if err != nil {
			return err
		}
		if _, _, err := openTicket(t.sealed, keys); err != nil {
			return fmt.Errorf("keytab: %s %w for %s, of version %d and type %d", c.Keytab, ErrOldKey, key.owner, t.sealed.EncPart.KVNO, t.sealed.EncPart.EType)
		}
	}
	return nil
}
