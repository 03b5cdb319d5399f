package docker

import "time"

// Deploying containers.
const (
	// ContainerHealthWait is how long a new container has to become healthy, unless its job says otherwise
	// or its image's health check needs longer.
	ContainerHealthWait = time.Minute
	// ContainerHealthWaitMax is the longest wait that an image's health check can ask for. A job can ask for as much.
	ContainerHealthWaitMax = time.Hour
	// ContainerProbe is how long one health check may take, so that a check that hangs is tried again. An image's
	// own check has its own timeout.
	ContainerProbe = 10 * time.Second
	// ContainerSettle is how long a container with no health check must stay up.
	ContainerSettle = 3 * time.Second
	// ContainerStop is how long a container has between SIGTERM and SIGKILL, unless docker.stop_timeout is set.
	ContainerStop = 10 * time.Second
	// ContainerCleanup is how long finishing or undoing a deployment may take, in addition to the time that a
	// container has to stop. The cleanup continues after the job's own timeout.
	ContainerCleanup = time.Minute
)
