package follow

import (
	"slices"
	"time"

	"go.uber.org/zap"
)

// A search for holders reads every process's open files. So it rests for searchRest times
// what it took, and is given up after searchLimit, since a process can hold it up.
const (
	searchRest  = 20
	searchLimit = 30 * time.Second
)

// ledger is the machine's mounts of junctions, with those that have left the mount tables
// but are still held, whoever detached them.
type ledger struct {
	machine machine
	log     *zap.Logger
	mounts  []mount

	// results has those of the latest search. The next begins no earlier than nextSearch.
	results    chan search
	nextSearch time.Time
}

// search says who holds which mount, by ID. One that nobody holds has "".
type search struct {
	holders map[int]string
	next    time.Time
}

// update replaces l.mounts, and leaves the old slice as it was.
func (l *ledger) update(s *survey) {
	var found search
	select {
	case found = <-l.results:
		l.nextSearch = found.next
	default:
	}
	next, sought := s.mounts(l.mounts), map[int]string{}
	for _, m := range l.mounts {
		holders, searched := found.holders[m.ID]
		// Without a process, only a superblock that no mount accounts for tells of a holder.
		if s.ids[m.ID] || !l.machine.isAlive(m.Volume.Dev) || searched && holders == "" && s.devs[m.Volume.Dev] {
			if m.Detached && m.Holders != "" {
				l.log.Info("a detached mount is no longer held", m.fields()...)
			}
			continue
		}
		if searched && holders != m.Holders {
			if m.Holders = holders; holders != "" {
				l.log.Warn("processes still use the old location, until they let go or end", m.fields(zap.String("holders", holders))...)
			}
		}
		m.Detached, m.owner, sought[m.ID] = true, process{}, ""
		next = append(next, m)
	}
	l.mounts = slices.Clip(next)
	if began := time.Now(); len(sought) > 0 && !began.Before(l.nextSearch) {
		results := make(chan search, 1)
		l.results, l.nextSearch = results, began.Add(searchLimit)
		l.machine.findHolders(sought, func() {
			results <- search{sought, time.Now().Add(min(searchRest*time.Since(began), searchLimit))}
		})
	}
}

func (m mount) fields(more ...zap.Field) []zap.Field {
	return append([]zap.Field{zap.String("dir", m.At.Dir), zap.Stringer("location", m.Location)}, more...)
}
