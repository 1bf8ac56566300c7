//go:build !linux

package importer

import "errors"

func readAttribute(string, string, []byte) (value []byte, found bool, err error) {
	return nil, false, errors.New("junctions in extended attributes can be read only on Linux")
}
