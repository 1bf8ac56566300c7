//go:build !linux

package follow

import "errors"

func thisMachine() (machine, error) { return nil, errors.New("only Linux clients can follow") }
