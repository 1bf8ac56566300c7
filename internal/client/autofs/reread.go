package autofs

import (
	"os"
	"time"
)

// automount reads a map again after a look-up that finds the file younger than its last
// reading. It dates its entries in whole seconds. So a reading changes no entry that is of
// the same second, and lists a name that was looked up in that second, even in vain.
// Therefore it is made to read a map only when a submount comes or goes.
const tick = time.Second + 20*time.Millisecond

// reread has automount read dir's map at the next look-up.
func reread(dir string) error {
	var wait time.Duration
	for _, path := range []string{dir, mapFile(dir)} { // dir changes with its mount, and with each miss
		if info, err := os.Stat(path); err == nil {
			wait = max(wait, tick-time.Since(info.ModTime()))
		}
	}
	time.Sleep(min(wait, tick))
	return os.Chtimes(mapFile(dir), time.Time{}, time.Now())
}

// rereadLater is reread where the next look-up may be of any name.
func rereadLater(dir string) error {
	if err := os.WriteFile(markFile(dir), nil, 0o644); err != nil {
		return err
	}
	return reread(dir)
}

// outlastReread keeps the look-up that follows rereadLater out of the reading's second.
func outlastReread(dir string) {
	if os.Remove(markFile(dir)) == nil {
		time.Sleep(tick)
	}
}

func markFile(dir string) string { return mapFile(dir) + ".unread" }
