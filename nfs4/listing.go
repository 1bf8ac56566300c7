package nfs4

// listAhead is how many entries are taken from a Lister at once.
const listAhead = 32

// listing walks a directory in the order of its cookies.
type listing struct {
	dir   Node
	after Cookie // of the last entry that was taken from dir
	ahead []Node // the part of room that is still to come
	room  [listAhead]Node
	entry object // the one that is being written
}

func (l *listing) start(dir Node, after Cookie) { l.dir, l.after = dir, after }

// stop lets go of the nodes, any of which could keep a replaced tree in memory.
func (l *listing) stop() { *l = listing{} }

// next returns the next entry, or nil.
func (l *listing) next() Node {
	if len(l.ahead) == 0 {
		if lister, ok := l.dir.(Lister); ok {
			l.ahead = lister.List(l.room[:0], l.after)
		} else if node := l.dir.Next(l.after); node != nil {
			l.ahead = append(l.room[:0], node)
		}
		if len(l.ahead) == 0 {
			return nil
		}
		l.after = l.ahead[len(l.ahead)-1].Stat().Cookie
	}
	node := l.ahead[0]
	l.ahead = l.ahead[1:]
	return node
}
