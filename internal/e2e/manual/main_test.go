//go:build linux

package manual

import (
	"testing"

	"github.com/fedgate/fedgate/internal/lab/guest"
)

func TestMain(m *testing.M) { guest.Main(m) }
