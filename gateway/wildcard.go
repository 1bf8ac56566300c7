package gateway

import (
	"strings"

	"github.com/fedgate/fedgate/internal/pathname"
)

// expandWildcard puts name in place of each & in path. It works within components
// and checks the result, so no name can lead out of the directory that was meant.
func expandWildcard(path pathname.Path, name string) (pathname.Path, error) {
	components := path.Components()
	for i, component := range components {
		components[i] = strings.ReplaceAll(component, "&", name)
	}
	return pathname.New(components...)
}
