//go:build linux

package nsdb

import (
	"testing"

	"github.com/fedgate/fedgate/internal/lab/guest"
)

func TestMain(m *testing.M) { guest.Main(m) }
