// Package systemd makes a program behave as systemd expects of a service. Outside systemd it does nothing.
package systemd

import (
	"log/slog"
	"os"
	"runtime/debug"

	"github.com/coreos/go-systemd/v22/daemon"
)

// IsService reports whether systemd has started this process.
func IsService() bool { return os.Getenv("INVOCATION_ID") != "" }

// CrashBySignal makes a panic end the process with SIGABRT, and with no core dump.
//
// Go's own exit code after a panic is 2, which these programs also use for a mistake in their settings. A unit
// that does not restart after such a mistake would otherwise leave a crashed program down for good. A core dump
// would hold keys and secrets.
func CrashBySignal() {
	if !IsService() {
		return
	}
	_ = forbidCoreDumps() // Only a sandbox can refuse this, and staying up matters more.
	debug.SetTraceback("crash")
}

// Ready says that the program has started. status is the line that `systemctl status` shows.
func Ready(log *slog.Logger, status string) { notify(log, daemon.SdNotifyReady+"\nSTATUS="+status) }

// Status replaces the line that `systemctl status` shows.
func Status(log *slog.Logger, status string) { notify(log, "STATUS="+status) }

func notify(log *slog.Logger, state string) {
	// The socket's variable stays set, because an agent that updates itself starts again in the same process.
	if _, err := daemon.SdNotify(false, state); err != nil {
		log.Warn("cannot tell systemd how the program is doing", "error", err)
	}
}
