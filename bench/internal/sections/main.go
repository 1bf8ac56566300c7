//go:build linux

// Sections makes the measurements of `make bench`. bench/compare runs it once for each
// section, with the options in its environment. No section fails for being slow.
package main

import (
	"encoding/json"
	"fmt"
	"log"
	"net"
	"os"
	"testing"

	"github.com/fedgate/fedgate/bench/internal/figures"
	"github.com/fedgate/fedgate/bench/internal/floor"
	"github.com/fedgate/fedgate/internal/lab/guest"
)

// floorVariable makes this program the floor, which is a process of its own as the
// other servers are.
const floorVariable = "FEDGATE_BENCH_FLOOR"

func main() {
	if os.Getenv(floorVariable) == "" {
		guest.Program("section", measure)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("listening on", listener.Addr())
	floor.Serve(listener)
}

func measure(t *testing.T) {
	s := &section{T: t}
	if err := json.Unmarshal([]byte(os.Getenv(figures.OptionsVariable)), &s.Options); err != nil {
		t.Fatalf("%s: %v; run this through `make bench`", figures.OptionsVariable, err)
	}
	switch s.Which {
	case "referrals":
		s.onHost(s.measureReferrals)
	case "guest":
		s.inGuest(s.measureBesideNFSD)
	case "user":
		s.inGuest(s.measureWhatUsersFeel, "automount", "ip")
	case "latency":
		s.onHost(s.measureLatency)
	case "workloads":
		s.onHost(s.measureWorkloads)
	case "allocations":
		s.onHost(s.measureAllocations)
	case "ldap":
		s.onHost(s.measureLDAP)
	case "scale":
		s.onHost(s.measureScale)
	case "bulk":
		s.onHost(s.measureBulk)
	case "storms":
		s.onHost(s.measureStorms)
	case "followers":
		s.onHost(s.measureFollowers)
	default:
		t.Fatalf("there is no section %q", s.Which)
	}
}
