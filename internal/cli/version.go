package cli

import "runtime/debug"

// version is set by -ldflags "-X github.com/fencepost-cdc/fencepost/internal/cli.version=v1.2.3".
var version string

// Version names this build: the release, else what the go command recorded, else "devel".
func Version() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}
