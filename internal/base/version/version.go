// Package version says which build this is.
package version

import "runtime/debug"

// stamp is set by the release build with -ldflags -X.
var stamp string

// String is the release's version, or the module's, or "dev".
func String() string {
	if stamp != "" {
		return stamp
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "dev"
}
