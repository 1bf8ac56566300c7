package fedfs

import (
	"fmt"
	"math"

	"github.com/google/uuid"
)

// AppendWritable returns fsls with a new FSL for each of locations: writable, of
// rank 0, and each in order after all before it, or with spread, level with the
// last. Order rather than rank says which is best, so that sites still count.
func AppendWritable(fsls []FSL, locations []Location, spread bool) ([]FSL, error) {
	if n := len(fsls) + len(locations); n > MaxFSLs {
		return nil, fmt.Errorf("%w: %d locations are over the limit of %d", ErrBadLocation, n, MaxFSLs)
	}
	fsls = append(make([]FSL, 0, len(fsls)+len(locations)), fsls...)
	for _, location := range locations {
		var order uint8
		for _, other := range fsls {
			if other.Location == location {
				return nil, fmt.Errorf("%w: %q would be listed twice", ErrBadLocation, location)
			}
			order = max(order, other.ReadOrder, other.WriteOrder)
		}
		if len(fsls) > 0 && !spread && order < math.MaxUint8 {
			order++
		}
		fsl := FSL{UUID: uuid.New(), Location: location, Info: DefaultInfo()}
		fsl.Writable, fsl.ReadOrder, fsl.WriteOrder = true, order, order
		fsls = append(fsls, fsl)
	}
	return fsls, nil
}
