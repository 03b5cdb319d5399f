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
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// awaitHealth waits until a health check passes, and fails at once if the container exits. The agent runs the checks
// itself, because Podman runs none without systemd, and Docker runs its first only after a whole interval.
func (d *deployment) awaitHealth(ctx context.Context, id string) error {
	d.job.Step("health", "waiting until the container is healthy")
	wait := cmp.Or(time.Duration(d.args.Health.TimeoutSec)*time.Second, ContainerHealthWait)
	began := time.Now()
	var probeErr error
	healthy, err := process.Await(ctx, wait, func() (bool, error) {
		c, err := d.alive(ctx, id, began)
		if err != nil {
			return false, err
		}
		probeCtx, cancel := context.WithTimeout(ctx, ContainerProbe)
		defer cancel()
		probeErr = d.probe(probeCtx, c, min(wait, ContainerSettle))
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
