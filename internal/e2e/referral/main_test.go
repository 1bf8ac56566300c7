//go:build linux

package referral

import (
	"testing"

	"github.com/fedgate/fedgate/internal/lab/guest"
)

func TestMain(m *testing.M) { guest.Main(m) }
