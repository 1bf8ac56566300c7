package gss

import (
	"fmt"
	"slices"
	"time"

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

// KeytabFaults says what is wrong with an acceptor's keytab. Each is nil if nothing is.
type KeytabFaults struct {
	Unreadable error
	// Lacking is set while the keytab has no key for a ticket that came of late.
	Lacking error
}

// Faults reads the keytab again, so a repair shows at once.
func (a *Acceptor) Faults() (f KeytabFaults) {
	keys, err := a.keys()
	f.Unreadable = err
	if m := a.lastMiss.Load(); m != nil && time.Since(m.at) < missMemory {
		if _, _, err := openTicket(m.ticket, keys); err != nil && !superseded(m.ticket, keys) {
			f.Lacking = fmt.Errorf("no key in %s opens a ticket of version %d and type %d for %.200q",
				a.keytab, m.ticket.EncPart.KVNO, m.ticket.EncPart.EType, serverOf(m.ticket))
		}
	}
	return f
}

// superseded reports whether a ticket is older than its service's key, which is no fault of the keytab.
func superseded(t messages.Ticket, keys []longTermKey) bool {
	return slices.ContainsFunc(keys, func(k longTermKey) bool {
		return k.owner.resembles(serverOf(t)) && k.version > uint32(t.EncPart.KVNO)
	})
}
