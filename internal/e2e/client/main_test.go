//go:build linux

package client

import (
	"testing"

	"github.com/fedgate/fedgate/internal/lab/guest"
)

func TestMain(m *testing.M) { guest.Main(m) }
