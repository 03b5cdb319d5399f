package service

import "time"

// Controlling services.
const (
	// ServiceWait is how long a service has to reach the state that was asked for. Under systemd the
	// unit's own timeouts count instead.
	ServiceWait = 90 * time.Second
	// ReloadWait is how long a service has to show that it loaded a new configuration.
	ReloadWait = 30 * time.Second
	// ServiceOutputBytes is how much output of a service's own tools is kept for an error message.
	ServiceOutputBytes = 2048
	// MySQLHelpBytes is how much of the end of MySQL's help is read for the options' values. All of it is about 200 KB.
	MySQLHelpBytes = 1 << 20
	// HostProbe is how long a service or a mounted file system has to report its state, so that one that hangs
	// cannot delay a heartbeat or a query.
	HostProbe = 2 * time.Second
)
