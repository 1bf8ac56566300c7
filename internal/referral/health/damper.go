package health

import "math/bits"

const (
	// A server falls with 2 failures in a row, or with failuresToFall among its last 8 probes.
	failuresToFall = 3
	// It rises with answersToRise in a row. Each relapse doubles that, up to maxRelapses
	// times, until answersToSettle in a row have shown that it is well.
	answersToRise   = 3
	maxRelapses     = 3
	answersToSettle = 100
)

// damper turns the results of probes into a verdict that does not flap.
type damper struct {
	down     bool
	recent   uint8 // a bit for each failure since it rose, the latest lowest
	answers  int   // in a row
	relapses int
	shaky    bool // it rose, and has not settled yet
}

func (d *damper) answered() {
	d.recent <<= 1
	switch d.answers++; {
	case d.down && d.answers >= answersToRise<<d.relapses:
		d.down, d.recent, d.shaky = false, 0, true
	case d.answers == answersToSettle:
		d.relapses, d.shaky = 0, false
	}
}

func (d *damper) failed() {
	d.recent = d.recent<<1 | 1
	falls := !d.down && (d.recent&3 == 3 || bits.OnesCount8(d.recent) >= failuresToFall)
	if falls && d.shaky || d.down && d.answers > 0 {
		d.relapses = min(d.relapses+1, maxRelapses)
	}
	d.down, d.answers = d.down || falls, 0
}

// suspects reports whether more failures would soon make it fall.
func (d *damper) suspects() bool { return !d.down && d.recent != 0 }
