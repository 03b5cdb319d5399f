package docker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"time"

	"github.com/moby/moby/api/pkg/stdcopy"
	"github.com/moby/moby/api/types/container"
	"github.com/moby/moby/client"

	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// awaitHealth waits until a health check passes, and fails at once if the container exits. The agent runs the checks
// itself, because Podman runs none without systemd, and Docker runs its first only after a whole interval.
func (d *deployment) awaitHealth(ctx context.Context, id string) error {
	d.job.Step("health", "waiting until the container is healthy")
	began := time.Now()
	wait, probeLimit, err := d.healthLimits(ctx, id)
	if err != nil {
		return err
	}
	var probeErr error
	healthy, err := process.Await(ctx, wait, func() (bool, error) {
		c, err := d.alive(ctx, id, began)
		if err != nil {
			return false, err
		}
		// A check with a long timeout must not take the wait far past its end.
		left := max(wait-time.Since(began), ContainerProbe)
		probeCtx, cancel := context.WithTimeout(ctx, min(probeLimit, left))
		defer cancel()
		probeErr = d.probe(probeCtx, c, min(wait, ContainerSettle))
		if probeErr != nil && probeCtx.Err() != nil {
			probeErr = fmt.Errorf("its check did not finish in time; each check has at most %s, whatever timeout_sec is", probeLimit)
		}
		if probeErr != nil {
			return false, ctx.Err()
		}
		// Something else may have answered on the port of a container that has just died.
		_, err = d.alive(ctx, id, began)
		return err == nil, err
	})
	if healthy {
		return nil
	}
	d.showLog(ctx, id)
	if err != nil {
		return err
	}
	return fault.New(fault.ExecutionFailed, "the container was not healthy within %s: %s", wait, probeErr.Error())
}

// healthLimits returns how long a container has to become healthy, and how long one check may take.
func (d *deployment) healthLimits(ctx context.Context, id string) (wait, probe time.Duration, err error) {
	found, err := d.api.ContainerInspect(ctx, id, client.ContainerInspectOptions{})
	if err != nil {
		return 0, 0, engineError("inspect the container", err)
	}
	var own *container.HealthConfig
	if found.Container.Config != nil {
		own = found.Container.Config.Healthcheck
	}
	wait, probe = healthLimits(d.args.Health, own)
	if d.args.Health.TimeoutSec == 0 && wait > ContainerHealthWait {
		fmt.Fprintf(d.job.Stdout(), "the image's health check gives it up to %s to become healthy\n", wait)
	}
	return wait, probe, nil
}

// healthLimits combines a job's health settings with the image's own, which may be nil. Unless the job sets a
// timeout, the wait lasts at least until Docker itself would call the container unhealthy.
func healthLimits(job commandspec.DockerHealth, own *container.HealthConfig) (wait, probe time.Duration) {
	const dockerInterval, dockerTimeout, dockerRetries = 30 * time.Second, 30 * time.Second, 3 // Docker's defaults
	wait, probe = ContainerHealthWait, ContainerProbe
	if own != nil && len(own.Test) > 1 {
		// An image can hold any numbers, so each is bounded before they are added up.
		bounded := func(d time.Duration) time.Duration { return min(max(d, 0), ContainerHealthWaitMax) }
		timeout := cmp.Or(bounded(own.Timeout), dockerTimeout)
		round := cmp.Or(bounded(own.Interval), dockerInterval) + timeout
		retries := min(int64(cmp.Or(max(own.Retries, 0), dockerRetries)), int64(ContainerHealthWaitMax/round)+1)
		wait = max(wait, bounded(bounded(own.StartPeriod)+time.Duration(retries)*round))
		probe = timeout
		if job.Port != 0 || len(job.Command) > 0 {
			probe = max(timeout, ContainerProbe)
		}
	}
	return cmp.Or(time.Duration(job.TimeoutSec)*time.Second, wait), probe
}

// alive inspects a container, and fails unless it has run without interruption since the given time.
func (d *deployment) alive(ctx context.Context, id string, since time.Time) (container.InspectResponse, error) {
	found, err := d.api.ContainerInspect(ctx, id, client.ContainerInspectOptions{})
	c := found.Container
	switch {
	case err != nil:
		return c, engineError("inspect the container", err)
	case c.State == nil:
		return c, engineError("inspect the container", errors.New("the engine gave no state"))
	case c.State.Paused:
		return c, fault.New(fault.ExecutionFailed, "the container is paused; unpause or remove it")
	case !c.State.Running || c.State.Restarting:
		return c, fault.New(fault.ExecutionFailed, "the container ended, with exit code %d, before it was healthy", c.State.ExitCode)
	case startedAt(c).After(since):
		return c, fault.New(fault.ExecutionFailed, "the container ended, and was restarted, before it was healthy")
	}
	return c, nil
}

func startedAt(c container.InspectResponse) time.Time {
	at, _ := time.Parse(time.RFC3339Nano, c.State.StartedAt)
	return at
}

// probe runs the job's health check, or else the image's. With neither, the container must have been up for minUptime.
func (d *deployment) probe(ctx context.Context, c container.InspectResponse, minUptime time.Duration) error {
	var test []string
	if c.Config != nil && c.Config.Healthcheck != nil {
		test = c.Config.Healthcheck.Test
	}
	switch {
	case d.args.Health.Port != 0:
		return d.probeHTTP(ctx)
	case len(d.args.Health.Command) > 0:
		return d.probeCommand(ctx, c.ID, d.args.Health.Command)
	case len(test) > 1 && test[0] == "CMD":
		return d.probeCommand(ctx, c.ID, test[1:])
	case len(test) > 1 && test[0] == "CMD-SHELL":
		return d.probeCommand(ctx, c.ID, []string{"/bin/sh", "-c", test[1]})
	case time.Since(startedAt(c)) < minUptime:
		return errors.New("it has only just started")
	}
	return nil
}

func (d *deployment) probeCommand(ctx context.Context, id string, argv []string) error {
	created, err := d.api.ExecCreate(ctx, id, client.ExecCreateOptions{Cmd: argv, AttachStdout: true, AttachStderr: true})
	if err != nil {
		return err
	}
	attached, err := d.api.ExecAttach(ctx, created.ID, client.ExecAttachOptions{})
	if err != nil {
		return err
	}
	defer attached.Close()
	defer context.AfterFunc(ctx, attached.Close)()
	_, _ = io.Copy(io.Discard, attached.Reader) // It ends with the check, or with ctx.
	var state client.ExecInspectResult
	ended, err := process.Await(ctx, ContainerProbe, func() (done bool, err error) {
		state, err = d.api.ExecInspect(ctx, created.ID, client.ExecInspectOptions{})
		return err == nil && !state.Running, err
	})
	switch {
	case !ended:
		return fmt.Errorf("its check did not finish: %w", cmp.Or(err, context.DeadlineExceeded))
	case state.ExitCode != 0:
		return fmt.Errorf("its check exited with code %d", state.ExitCode)
	}
	return nil
}

func (d *deployment) probeHTTP(ctx context.Context) error {
	address := netip.AddrFrom4([4]byte{127, 0, 0, 1})
	port := d.args.Health.Port
	for _, p := range d.want.Ports {
		if p.Container != d.args.Health.Port || p.Protocol != "tcp" {
			continue
		}
		port = p.Host
		if p.Address == netip.IPv6Unspecified() {
			address = netip.IPv6Loopback()
		} else if p.Address.IsValid() && !p.Address.IsUnspecified() {
			address = p.Address
		}
		break
	}
	url := "http://" + netip.AddrPortFrom(address, port).String() + cmp.Or(d.args.Health.Path, "/")
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	// A bare transport uses no proxy and follows no redirect.
	response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode >= http.StatusBadRequest {
		return fmt.Errorf("GET %s gave status %d", url, response.StatusCode)
	}
	return nil
}

// showLog copies the end of a container's log to the job's output, before the log is removed with the container.
func (d *deployment) showLog(ctx context.Context, id string) {
	ctx, cancel := context.WithTimeout(ctx, ContainerProbe)
	defer cancel()
	log, err := d.api.ContainerLogs(ctx, id, client.ContainerLogsOptions{ShowStdout: true, ShowStderr: true, Tail: "40"})
	if err != nil {
		return
	}
	defer log.Close()
	_, _ = stdcopy.StdCopy(d.job.Stderr(), d.job.Stderr(), io.LimitReader(log, wirelimit.OutputChunkBytes))
}
