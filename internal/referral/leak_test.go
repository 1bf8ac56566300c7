package referral

import (
	"testing"

	"go.uber.org/goleak"
)

// Go's resolver waits out its time-out for a silent DNS server even when the
// look-up has been cancelled.
func TestMain(m *testing.M) {
	goleak.VerifyTestMain(m,
		goleak.IgnoreAnyFunction("net.(*Resolver).exchange"),
		goleak.IgnoreAnyFunction("net.(*Resolver).goLookupIPCNAMEOrder"),
		goleak.IgnoreTopFunction("net.(*Resolver).lookupIPAddr.func2"))
}
