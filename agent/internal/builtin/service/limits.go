package service

import "time"

// Programs that commands start.
const (
	// ServiceWait is how long a service has to reach the state that was asked for.
	ServiceWait = 90 * time.Second
	// ReloadWait is how long a service has to show that it took a new configuration.
	ReloadWait = 30 * time.Second
	// ServiceOutputBytes is kept of what a service's own tools print.
	ServiceOutputBytes = 2048
)

// Looking at the host.
const (
	// HostProbe bounds the questions put to services, so that one that hangs
	// cannot hold back a heartbeat.
	HostProbe = 2 * time.Second
)
