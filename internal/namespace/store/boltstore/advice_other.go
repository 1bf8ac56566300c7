//go:build !linux

package boltstore

import "os"

func adviseSmallPages(*os.File) {}
