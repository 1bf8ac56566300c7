package lab

import (
	"testing"
	"time"
)

// Patience bounds every wait of this package. It is long because tests also run
// on busy machines and under emulation; only a failing test waits that long.
const Patience = 2 * time.Minute

// Eventually calls check until it returns nil, and fails the test with its last
// error when Patience runs out.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	deadline := time.Now().Add(Patience)
	for pause := 5 * time.Millisecond; ; pause = min(2*pause, 200*time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("still, after %v: %v", Patience, err)
		}
		time.Sleep(pause)
	}
}
