package stagger

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestFirst(t *testing.T) {
	const answerTimeout = 5 * time.Second
	type server struct {
		takes time.Duration
		fails bool
	}
	silent, refusing, quick := server{answerTimeout, true}, server{0, true}, server{}
	for name, c := range map[string]struct {
		servers []server
		want    int
		after   time.Duration
	}{
		"the first, though it is slower": {[]server{{takes: HeadStart / 2}, quick}, 0, HeadStart / 2},
		"a refusal costs nothing":        {[]server{refusing, quick}, 1, 0},
		"silence costs a head start":     {[]server{silent, silent, quick}, 2, 2 * HeadStart},
		"a slow one is better than none": {[]server{{takes: 3 * HeadStart}, refusing}, 0, 3 * HeadStart},
		"none":                           {[]server{silent, refusing}, -1, answerTimeout},
	} {
		synctest.Test(t, func(t *testing.T) {
			start := time.Now()
			got, err := First(t.Context(), []int{0, 1, 2}[:len(c.servers)], func(ctx context.Context, i int) (int, error) {
				select {
				case <-time.After(c.servers[i].takes):
					if !c.servers[i].fails {
						return i, nil
					}
				case <-ctx.Done():
				}
				return 0, errors.New("no")
			})
			if err != nil {
				got = -1
			}
			if got != c.want || time.Since(start) != c.after {
				t.Errorf("%s: chose %d after %v", name, got, time.Since(start))
			}
		})
	}
}
