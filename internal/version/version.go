// Package version says which build of fedgate is running.
package version

import "runtime/debug"

// release is set by the linker for packaged builds.
var release string

// String returns the version of this build.
func String() string {
	if release != "" {
		return release
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}
