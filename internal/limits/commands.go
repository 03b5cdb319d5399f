package limits

import "time"

// Args and their schemas.
const (
	// NumberBytes is for one number in args, written out in full. It fits every
	// float64, and keeps exact arithmetic on the number quick.
	NumberBytes = 400
	// SchemaBytes is for one command's schema, which travels in each hello.
	SchemaBytes = 64 << 10
	// SchemaNodes counts a schema's parts with every $ref written out, so that
	// an agent's schema cannot make the gateway's check of args slow.
	SchemaNodes = 2048
	// CompiledSchemas is how many schemas a process keeps ready for use.
	CompiledSchemas = 256
)

// Programs that commands start.
const (
	// KillGrace is how long a process group has between SIGTERM and SIGKILL.
	KillGrace = 3 * time.Second
	// OutputLinger is how long output is still read after a program has ended,
	// when a child that it left behind holds its pipes open.
	OutputLinger = 500 * time.Millisecond
	// ServiceWait is how long a service has to reach the state that was asked for.
	ServiceWait = 90 * time.Second
	// ReloadWait is how long a service has to show that it took a new configuration.
	ReloadWait = 30 * time.Second
	// ServiceOutputBytes is kept of what a service's own tools print.
	ServiceOutputBytes = 2048
)

// Looking at the host.
const (
	// HostSurvey is how long capabilities and facts are reused, so that a burst
	// of jobs does not search the disk for each.
	HostSurvey = time.Second
	// HostProbe bounds the questions put to services, so that one that hangs
	// cannot hold back a heartbeat.
	HostProbe = 2 * time.Second
)

// Containers.
const (
	// ContainerHealthWait is how long a new container has to become healthy,
	// unless its job says otherwise.
	ContainerHealthWait = time.Minute
	// ContainerProbe is for one health check, so that one that hangs is tried again.
	ContainerProbe = 10 * time.Second
	// ContainerSettle is how long a container with no health check must stay up.
	ContainerSettle = 3 * time.Second
	// ContainerCleanup is for finishing or undoing a deployment, beyond the time
	// that a container has to stop. It runs on after the job's own time is up.
	ContainerCleanup = time.Minute
)
