// Package namespacetest gives tests a namespace of their own.
package namespacetest

import (
	"path/filepath"
	"testing"

	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store/boltstore"
)

// New returns an empty namespace in a store that is removed after the test.
func New(t testing.TB) *namespace.Namespace {
	t.Helper()
	st, err := boltstore.Open(filepath.Join(t.TempDir(), "store"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = st.Close() })
	ns, err := namespace.Open(t.Context(), namespace.Config{Store: st})
	if err != nil {
		t.Fatal(err)
	}
	return ns
}
