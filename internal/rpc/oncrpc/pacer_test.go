package oncrpc

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestPacerRunsOnlyWhileItIsNeeded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPacer()
		for range 3 {
			if p.keep() {
				t.Fatal("it was running with nothing to do")
			}
			for range 10 {
				if time.Sleep(pace - time.Microsecond); !p.keep() {
					t.Fatal("it stopped while it was needed")
				}
			}
			time.Sleep(2*pace + time.Microsecond)
		}
	})
}
