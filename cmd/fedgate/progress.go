package main

import (
	"fmt"
	"sync"
	"time"
)

// quietAtMost is how long a terminal hears nothing of work that has no count.
const quietAtMost = 2 * time.Second

// meanwhile keeps telling a terminal what the command is doing, until done is called.
func (a *app) meanwhile(doing string) (done func()) {
	var teller sync.WaitGroup
	stop, began := make(chan struct{}), time.Now()
	if isTerminal(a.stderr) {
		teller.Go(func() {
			for {
				select {
				case <-stop:
					return
				case <-time.After(quietAtMost):
					a.complain("progress", fmt.Sprintf("%s, for %s so far", doing, wholeSeconds(time.Since(began))))
				}
			}
		})
	}
	return sync.OnceFunc(func() {
		close(stop)
		teller.Wait()
	})
}
