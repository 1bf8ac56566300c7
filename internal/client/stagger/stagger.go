// Package stagger asks several servers in their order, without waiting long for a silent one.
package stagger

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"
)

// HeadStart is how long a server has to answer before the next is asked too.
const HeadStart = time.Second

// First returns the earliest success of try. Each candidate starts when the one
// before it has failed or has had its head start.
func First[C, R any](ctx context.Context, candidates []C, try func(context.Context, C) (R, error)) (result R, err error) {
	type outcome struct {
		result R
		err    error
	}
	var tries sync.WaitGroup
	defer tries.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	outcomes := make(chan outcome, len(candidates))
	var failures []error
	for started := 0; len(failures) < len(candidates); {
		var next <-chan time.Time
		if started < len(candidates) {
			candidate := candidates[started]
			tries.Go(func() {
				result, err := try(ctx, candidate)
				outcomes <- outcome{result, err}
			})
			started++
			next = time.After(HeadStart)
		}
		select {
		case <-next:
		case o := <-outcomes:
			if o.err == nil {
				return o.result, nil
			}
			failures = append(failures, o.err)
		}
	}
	return result, cmp.Or(errors.Join(failures...), errors.New("there is no server to ask"))
}
