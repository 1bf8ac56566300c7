//go:build compat

package compat

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
)

// The release's commands stand for every program that was written to its control API.
func TestCompatReleasedCommandsWorkWithTodaysGateway(t *testing.T) {
	eachRelease(t, func(t *testing.T, r release) {
		// Steps that are newer than the release fail, and none of its facts is about them.
		now, _ := scenarioFacts(t, lab.ReleaseBinary(t, string(r)), today(t))
		now.mustHave(t, r.facts(t, scenarioFile))
	})
}

// A group is upgraded one gateway at a time.
func TestCompatGroupWithAReleasedGateway(t *testing.T) {
	eachRelease(t, func(t *testing.T, r release) {
		program, cluster := today(t), r.loadEtcd(t)
		group := []*lab.Gateway{
			serve(t, lab.ReleaseBinary(t, string(r)), "", "--etcd", cluster, "--gateway-name=released"),
			serve(t, program, "", "--etcd", cluster, "--gateway-name=today"),
		}
		for _, g := range group {
			mustServe(t, g, r.facts(t, namespaceFile))
		}
		for i, g := range group {
			path := fmt.Sprint("/through-", i)
			g.Run(t, "junction", "add", path, "fs1.example.test:"+path)
			lab.Eventually(t, func() error {
				if result := group[1-i].Try(t, "junction", "show", path); result.Status != 0 {
					return fmt.Errorf("on the other gateway: %v", result)
				}
				return nil
			})
		}
		// The released one would ask such an NSDB in clear text.
		for _, flag := range []string{"--ldaps", "--system-ca"} {
			lab.WantText(t, group[1].Try(t, "nsdb", "add", "localhost:1", flag).Stderr, "needs format 2")
		}
		namespaceFacts(t, group[1]).mustHave(t, slices.Collect(maps.Keys(namespaceFacts(t, group[0]))))
	})
}
