package docker

import "time"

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
