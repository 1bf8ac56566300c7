package namespace_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/namespace"
)

func TestLimitsOfGrantsAndTokens(t *testing.T) {
	f := newFixture(t)
	f.do(func(tx *namespace.Tx) error { return tx.Mkdir(path("/a")) })
	for what, add := range map[string]func(*namespace.Tx, int) error{
		"grant": func(tx *namespace.Tx, i int) error {
			return tx.SetGrant(path("/a"), fmt.Sprint("user:", i), namespace.Reader)
		},
		"token": func(tx *namespace.Tx, i int) error {
			return tx.SetToken(fmt.Sprint(i), &namespace.Token{Hash: fmt.Sprint(i)})
		},
	} {
		if _, err := f.UpdateEach(t.Context(), 10_000, add); err != nil {
			t.Fatal(err)
		}
		if err := f.Update(t.Context(), func(tx *namespace.Tx) error { return add(tx, -1) }); !errors.Is(err, namespace.ErrLimit) || !strings.Contains(err.Error(), "10000") {
			t.Errorf("one more %s gave %v", what, err)
		}
	}
	if err := f.Update(t.Context(), func(tx *namespace.Tx) error { return tx.Rmdir(path("/a")) }); !errors.Is(err, namespace.ErrLimit) {
		t.Errorf("removing more grants than fit a commit gave %v", err)
	}
}

func TestRevocationStopsAChangeUnderWay(t *testing.T) {
	f := newFixture(t)
	for what, revoke := range map[string]plan{
		"grant": func(tx *namespace.Tx) error { return tx.SetGrant(path("/"), "token:grant", namespace.Reader) },
		"token": func(tx *namespace.Tx) error { return tx.SetToken("token", nil) },
	} {
		f.do(func(tx *namespace.Tx) error {
			return errors.Join(tx.SetToken(what, &namespace.Token{Hash: what}), tx.SetGrant(path("/"), "token:"+what, namespace.Writer))
		})
		c := f.Begin(namespace.Author{Caller: &namespace.Caller{Names: []string{"token:" + what}, TokenHash: what}})
		first := c.Update(t.Context(), func(tx *namespace.Tx) error { return tx.Mkdir(path("/" + what)) })
		f.do(revoke)
		second := c.Update(t.Context(), func(tx *namespace.Tx) error { return tx.Rmdir(path("/" + what)) })
		if first != nil || !errors.Is(second, namespace.ErrForbidden) {
			t.Errorf("around the end of the %s, commits gave %v and %v", what, first, second)
		}
	}
}
