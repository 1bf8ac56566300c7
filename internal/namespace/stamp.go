package namespace

import "time"

// Stamp is a value of the namespace's one counter, which gives fileids, READDIR
// cookies and change attributes. Each stamp is above the last, and at least the
// time in microseconds since 1970. So even a store that was copied back from an
// old backup hands out nothing that it gave before.
type Stamp uint64

func stampAt(t time.Time) Stamp {
	// Cookies 0 to 2 are reserved (RFC 7530 16.24.4).
	return Stamp(max(t.UnixMicro(), 3))
}

// Time returns when the stamp was drawn.
func (s Stamp) Time() time.Time { return time.UnixMicro(int64(s)) }
