package docker

import (
	"context"
	"encoding/json"
	"fmt"
	"math"
	"strings"

	"github.com/containerd/errdefs"
	"github.com/moby/moby/client"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// candidateSuffix ends the name of a container that has not yet taken its place.
const candidateSuffix = ".yakgate-new"

// deployment is one run of DOCKER_DEPLOY.
type deployment struct {
	api     *client.Client
	config  Config
	job     command.Job
	args    commandspec.DockerDeployArgs
	want    shape
	changed bool
}

func (d *deployment) run(ctx context.Context) (command.Result, error) {
	d.job.Step("inspect", "looking at the container "+d.args.Name)
	if !d.args.DryRun {
		// Before anything that can fail, so that a stopped forerunner serves again.
		if err := d.settle(ctx); err != nil {
			return command.Result{}, err
		}
	}
	old, err := d.find(ctx, d.args.Name)
	if err != nil {
		return command.Result{}, err
	}
	if err := d.checkNetwork(ctx); err != nil {
		return command.Result{}, err
	}
	if d.want.ImageID, err = d.image(ctx); err != nil {
		return command.Result{}, err
	}
	changes := d.want.differences(old)
	same := len(changes) == 0
	if same && !old.running() {
		changes = append(changes, "state: stopped -> running")
	}
	for _, line := range changes {
		fmt.Fprintln(d.job.Stdout(), line)
	}
	id, summary := "", "deployed %s from %s"
	if len(changes) == 0 {
		summary = "%s runs %s already"
	} else if d.args.DryRun {
		summary = "would deploy %s from %s"
	}
	switch {
	case d.args.DryRun:
	case same:
		id, err = old.ID, d.keep(ctx, old)
	default:
		id, err = d.replace(ctx, old)
	}
	if err != nil {
		return command.Result{}, err
	}
	return d.result(fmt.Sprintf(summary, d.args.Name, d.args.Image), id, changes)
}

func (d *deployment) result(summary, id string, changes []string) (command.Result, error) {
	data, err := json.Marshal(struct {
		ContainerID string   `json:"container_id"`
		ImageID     string   `json:"image_id"`
		Changes     []string `json:"changes"`
		DryRun      bool     `json:"dry_run"`
	}{id, d.want.ImageID, changes, d.args.DryRun})
	result := command.Result{Summary: summary, Data: data}
	if id != "" {
		result.Artifacts = []*agentv1.Artifact{
			{Name: d.args.Name, Kind: "container", Ref: id},
			{Name: "image", Kind: "image", Ref: d.args.Image, Sha256: strings.TrimPrefix(d.want.ImageID, "sha256:")},
		}
	}
	return result, err
}

// find returns the container of exactly that name, or nil.
func (d *deployment) find(ctx context.Context, name string) (*owned, error) {
	found, err := d.api.ContainerInspect(ctx, name, client.ContainerInspectOptions{})
	// An engine also takes a name such as "db" for the start of an ID.
	if errdefs.IsNotFound(err) || err == nil && strings.TrimPrefix(found.Container.Name, "/") != name {
		return nil, nil
	}
	if err != nil {
		return nil, failed("inspect "+name, err)
	}
	found.Container.Name = name
	return own(found.Container, d.args.Name)
}

func (d *deployment) checkNetwork(ctx context.Context) error {
	switch d.args.Network {
	case "", "none", "host", "bridge":
		return nil
	}
	found, err := d.api.NetworkInspect(ctx, d.args.Network, client.NetworkInspectOptions{})
	switch {
	case errdefs.IsNotFound(err):
		return fault.Field("network", "the engine has no network %q; create it first", d.args.Network)
	case err == nil && found.Network.Driver == "host":
		return fault.Field("network", `%q is the host's network; call it "host"`, d.args.Network)
	}
	return failed("inspect the network", err)
}

// keep makes sure of a container that is as it should be.
func (d *deployment) keep(ctx context.Context, c *owned) error {
	if !c.running() {
		d.job.Step("start", "starting "+d.args.Name)
		if err := d.start(ctx, c.ID); err != nil {
			return err
		}
		d.changed = true
	}
	return d.awaitHealth(ctx, c.ID)
}

func (d *deployment) replace(ctx context.Context, old *owned) (string, error) {
	id, err := d.tryCandidate(ctx, old)
	// Half of what follows is worse than either end, so it outlives the job's context.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), ContainerCleanup+d.config.StopTimeout)
	defer cancel()
	if err == nil && old != nil {
		d.job.Step("remove-old", "removing the old container")
		if err = d.stop(ctx, old.ID); err == nil {
			// Its anonymous volumes stay: they may hold somebody's data.
			_, err = d.api.ContainerRemove(ctx, old.ID, client.ContainerRemoveOptions{Force: true})
			err = failed("remove the old container", err)
		}
	}
	if err != nil {
		return "", d.rollBack(ctx, old, err)
	}
	d.changed = true
	d.job.Step("rename", "naming the new container "+d.args.Name)
	return id, d.promote(ctx, id)
}

// tryCandidate brings a new container up to healthy.
func (d *deployment) tryCandidate(ctx context.Context, old *owned) (string, error) {
	d.job.Step("create", "creating a container of "+d.args.Image)
	options, err := d.want.options(d.args.Name, old)
	if err != nil {
		return "", err
	}
	// An engine finishes a request whose caller has gone, which would race with the undoing.
	finish, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*ContainerCleanup+d.config.StopTimeout)
	defer cancel()
	created, err := d.api.ContainerCreate(finish, options)
	if err != nil {
		return "", failed("create the container", err)
	}
	if old != nil && old.running() && ctx.Err() == nil {
		if reason := d.want.clash(old.shape); reason != "" {
			d.job.Step("stop-old", "stopping the old container first, since "+reason)
			if err := d.stop(finish, old.ID); err != nil {
				return "", err
			}
		}
	}
	if err := ctx.Err(); err != nil {
		return "", err
	}
	d.job.Step("start", "starting the new container")
	if err := d.start(finish, created.ID); err != nil {
		return "", err
	}
	return created.ID, d.awaitHealth(ctx, created.ID)
}

func (d *deployment) rollBack(ctx context.Context, old *owned, cause error) error {
	d.job.Step("roll-back", "removing the new container")
	changedBefore := d.changed
	if err := d.settle(ctx); err != nil {
		d.changed = true
		return fmt.Errorf("%w; undoing it failed too, so look at the server: %w", cause, err)
	}
	if old == nil {
		d.changed = changedBefore
		return cause
	}
	if now, err := d.find(ctx, d.args.Name); err != nil || now == nil || now.ID != old.ID || now.running() != old.running() {
		d.changed = true
		return fmt.Errorf("%w; the old container is not as it was, so look at the server", cause)
	}
	d.changed = changedBefore
	if old.running() {
		return fmt.Errorf("%w; the old container is running", cause)
	}
	return cause
}

// settle leaves no candidate. It may itself be cut short at any point, since the
// candidate, which is the record of what to put back, goes last.
func (d *deployment) settle(ctx context.Context) error {
	candidate, err := d.find(ctx, d.args.Name+candidateSuffix)
	if candidate == nil {
		return err
	}
	old, err := d.find(ctx, d.args.Name)
	if err != nil {
		return err
	}
	d.changed = true
	replaces := candidate.Config.Labels[replacesLabel]
	if old == nil && replaces != replacesNothing {
		// A forerunner is removed only after its successor was found healthy.
		return d.promote(ctx, candidate.ID)
	}
	if err := d.stop(ctx, candidate.ID); err != nil {
		return err
	}
	var startErr error
	if old != nil && replaces == replacesRunning && !old.running() {
		// If it will not start, the candidate goes all the same, or no deployment could ever mend it.
		if startErr = d.revive(ctx, old.ID); ctx.Err() != nil {
			return ctx.Err()
		}
	}
	if _, err := d.api.ContainerRemove(ctx, candidate.ID, client.ContainerRemoveOptions{Force: true, RemoveVolumes: true}); err != nil {
		return failed("remove the new container", err)
	}
	return startErr
}

// revive keeps trying, since Podman holds the ports of a container that failed to
// start for a while longer.
func (d *deployment) revive(ctx context.Context, id string) (err error) {
	_, _ = process.Await(ctx, ContainerCleanup/2, func() (bool, error) {
		err = d.start(ctx, id)
		return err == nil, nil
	})
	return err
}

func (d *deployment) promote(ctx context.Context, id string) error {
	_, err := d.api.ContainerRename(ctx, id, client.ContainerRenameOptions{NewName: d.args.Name})
	return failed("rename the new container", err)
}

func (d *deployment) start(ctx context.Context, id string) error {
	_, err := d.api.ContainerStart(ctx, id, client.ContainerStartOptions{})
	return failed("start the container", err)
}

func (d *deployment) stop(ctx context.Context, id string) error {
	seconds := int(math.Ceil(d.config.StopTimeout.Seconds()))
	_, err := d.api.ContainerStop(ctx, id, client.ContainerStopOptions{Timeout: &seconds})
	return failed("stop the container", err)
}

// failed words an engine's error, and is nil for nil.
func failed(doing string, err error) error {
	if err == nil {
		return nil
	}
	return fault.New(fault.ExecutionFailed, "%s: %w", doing, err)
}
