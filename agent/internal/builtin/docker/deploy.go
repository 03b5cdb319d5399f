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

// candidateSuffix ends the name of a candidate: a new container that has not yet replaced the old one.
const candidateSuffix = ".yakgate-new"

// deployment is one run of DOCKER_DEPLOY.
type deployment struct {
	api     *client.Client
	config  Config
	job     command.Job
	args    commandspec.DockerDeployArgs
	want    containerSpec
	changed bool
}

func (d *deployment) run(ctx context.Context) (command.Result, error) {
	d.job.Step("inspect", "looking at the container "+d.args.Name)
	if err := d.checkName(ctx); err != nil {
		return command.Result{}, err
	}
	if !d.args.DryRun {
		// This comes before anything else that can fail, so that a stopped old container serves again.
		if err := d.resolveCandidate(ctx); err != nil {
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
	d.want.ImageID, err = d.image(ctx)
	if err != nil {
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
	var id string
	summary := "deployed %s from %s"
	if len(changes) == 0 {
		summary = "%s runs %s already"
	} else if d.args.DryRun {
		summary = "would deploy %s from %s"
	}
	switch {
	case d.args.DryRun:
	case same:
		id = old.ID
		err = d.ensureRunning(ctx, old)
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
func (d *deployment) find(ctx context.Context, name string) (*managedContainer, error) {
	found, err := d.api.ContainerInspect(ctx, name, client.ContainerInspectOptions{})
	// An engine also matches a name such as "db" against the start of container IDs.
	if errdefs.IsNotFound(err) || err == nil && strings.TrimPrefix(found.Container.Name, "/") != name {
		return nil, nil
	}
	if err != nil {
		return nil, engineError("inspect "+name, err)
	}
	found.Container.Name = name
	return asManaged(found.Container, d.args.Name)
}

// checkName refuses a name of one character, unless the engine is Podman. Docker would take the candidate's longer
// name, and refuse only the rename.
func (d *deployment) checkName(ctx context.Context) error {
	if len(d.args.Name) > 1 {
		return nil
	}
	version, err := d.api.ServerVersion(ctx, client.ServerVersionOptions{})
	if err != nil {
		return engineError("ask for the engine's version", err)
	}
	for _, component := range version.Components {
		if strings.HasPrefix(component.Name, "Podman") {
			return nil
		}
	}
	return fault.Field("name", "Docker needs at least two characters in a container's name; choose a longer one")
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
	return engineError("inspect the network", err)
}

// ensureRunning starts an up-to-date container if it is stopped, and waits until it is healthy.
func (d *deployment) ensureRunning(ctx context.Context, c *managedContainer) error {
	if !c.running() {
		d.job.Step("start", "starting "+d.args.Name)
		if err := d.start(ctx, c.ID); err != nil {
			d.changed = d.changed || ctx.Err() != nil // An engine finishes a request even if the caller has gone.
			return err
		}
		d.changed = true
	}
	return d.awaitHealth(ctx, c.ID)
}

func (d *deployment) replace(ctx context.Context, old *managedContainer) (string, error) {
	id, err := d.tryCandidate(ctx, old)
	// The remaining steps must not be left half done, so they outlive the job's context.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), ContainerCleanup+d.config.StopTimeout)
	defer cancel()
	if err == nil && old != nil {
		d.job.Step("remove-old", "removing the old container")
		err = d.stop(ctx, old.ID)
		if err == nil {
			// Its anonymous volumes stay: they may hold somebody's data.
			_, err = d.api.ContainerRemove(ctx, old.ID, client.ContainerRemoveOptions{Force: true})
			err = engineError("remove the old container", err)
		}
	}
	if err != nil {
		return "", d.rollBack(ctx, old, err)
	}
	d.changed = true
	d.job.Step("rename", "naming the new container "+d.args.Name)
	return id, d.promote(ctx, id)
}

// tryCandidate creates and starts a new container, and waits until it is healthy.
func (d *deployment) tryCandidate(ctx context.Context, old *managedContainer) (string, error) {
	d.job.Step("create", "creating a container of "+d.args.Image)
	options, err := d.want.options(d.args.Name, old)
	if err != nil {
		return "", err
	}
	// An engine finishes a request even if the caller has gone, which would race with the rollback.
	// So these requests are not cancelled with the job.
	finish, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*ContainerCleanup+d.config.StopTimeout)
	defer cancel()
	created, err := d.api.ContainerCreate(finish, options)
	if err != nil {
		return "", engineError("create the container", err)
	}
	if old != nil && old.running() && ctx.Err() == nil {
		if reason := d.want.conflict(old.spec); reason != "" {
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

func (d *deployment) rollBack(ctx context.Context, old *managedContainer, cause error) error {
	d.job.Step("roll-back", "removing the new container")
	changedBefore := d.changed
	if err := d.resolveCandidate(ctx); err != nil {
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

// resolveCandidate promotes or removes a leftover candidate. It is safe to interrupt at any point: the candidate's
// labels record what to restore, and the candidate is removed last.
func (d *deployment) resolveCandidate(ctx context.Context) error {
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
		// The old container is removed only after the candidate was found healthy.
		return d.promote(ctx, candidate.ID)
	}
	if err := d.stop(ctx, candidate.ID); err != nil {
		return err
	}
	var startErr error
	if old != nil && replaces == replacesRunning && !old.running() {
		// The candidate is removed even if the old container does not start. Otherwise every later deployment
		// would fail here.
		startErr = d.startWithRetry(ctx, old.ID)
		if ctx.Err() != nil {
			return ctx.Err()
		}
	}
	if _, err := d.api.ContainerRemove(ctx, candidate.ID, client.ContainerRemoveOptions{Force: true, RemoveVolumes: true}); err != nil {
		return engineError("remove the new container", err)
	}
	return startErr
}

// startWithRetry retries because Podman briefly keeps the ports of a container that failed to start.
func (d *deployment) startWithRetry(ctx context.Context, id string) (err error) {
	_, _ = process.Await(ctx, ContainerCleanup/2, func() (bool, error) {
		err = d.start(ctx, id)
		return err == nil, nil
	})
	return err
}

func (d *deployment) promote(ctx context.Context, id string) error {
	_, err := d.api.ContainerRename(ctx, id, client.ContainerRenameOptions{NewName: d.args.Name})
	if err == nil {
		return nil
	}
	return fault.New(fault.ExecutionFailed, "rename the new container: %w; it is left as %s, and was not stopped, and any "+
		"old container is gone; remove the cause and deploy again, or rename it by hand", err, d.args.Name+candidateSuffix)
}

func (d *deployment) start(ctx context.Context, id string) error {
	_, err := d.api.ContainerStart(ctx, id, client.ContainerStartOptions{})
	return engineError("start the container", err)
}

func (d *deployment) stop(ctx context.Context, id string) error {
	seconds := int(math.Ceil(d.config.StopTimeout.Seconds()))
	_, err := d.api.ContainerStop(ctx, id, client.ContainerStopOptions{Timeout: &seconds})
	return engineError("stop the container", err)
}

// engineError wraps an engine's error in a fault. It returns nil for nil.
func engineError(doing string, err error) error {
	if err == nil {
		return nil
	}
	return fault.New(fault.ExecutionFailed, "%s: %w", doing, err)
}
