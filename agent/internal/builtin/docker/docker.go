// Package docker has DOCKER_DEPLOY. A new container runs under a temporary name until it is healthy, and the old
// container is kept until then. The engine's names and labels are the only record, so any later deployment can
// finish or undo an interrupted one. The package never touches a container that the agent did not create.
package docker

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/moby/moby/client"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Config says where the engine is, and what access to the host a job may give a container.
// The zero value allows no such access.
type Config struct {
	// Socket is the path of the Engine API's socket. The default is Docker's.
	Socket           string `yaml:"socket"`
	AllowPrivileged  bool   `yaml:"allow_privileged"`
	AllowHostNetwork bool   `yaml:"allow_host_network"`
	// AllowMounts are the folders of the host that may be mounted, with all that is in them.
	AllowMounts []string `yaml:"allow_mounts"`
	// StopTimeout is how long a container has between SIGTERM and SIGKILL. The default is 10 s.
	StopTimeout time.Duration `yaml:"stop_timeout"`
}

// Engine is a host's container engine. It is safe for concurrent use.
type Engine struct {
	// Activation, if set, reports whether systemd listens on a socket for a daemon, and if so, that daemon's state.
	// A connection to such a socket starts the daemon, so whatever only looks must not make one while it is stopped.
	Activation func(ctx context.Context, socket string) (state agentv1.ServiceState, activated bool)

	config Config
	// busy holds the names of the containers being deployed, because jobs in two lanes may deploy the same name.
	busy sync.Map
}

// New connects to nothing until a command runs.
func New(config Config) (*Engine, error) {
	config.Socket = cmp.Or(config.Socket, "/var/run/docker.sock")
	config.StopTimeout = cmp.Or(config.StopTimeout, ContainerStop)
	switch {
	case config.Socket[0] != '/' && !filepath.IsAbs(config.Socket):
		return nil, fault.Field("docker.socket", "must be an absolute path, such as /var/run/docker.sock")
	case config.StopTimeout < 0:
		return nil, fault.Field("docker.stop_timeout", "must not be negative")
	case slices.ContainsFunc(config.AllowMounts, func(dir string) bool { return !filepath.IsAbs(dir) }):
		return nil, fault.Field("docker.allow_mounts", "each must be an absolute path")
	}
	return &Engine{config: config}, nil
}

// State tells whether the engine runs. It never starts the engine.
func (e *Engine) State(ctx context.Context) agentv1.ServiceState {
	if _, err := os.Stat(e.config.Socket); err != nil {
		return agentv1.ServiceState_SERVICE_STATE_ABSENT
	}
	if state, activated := e.activation(ctx); activated {
		return state
	}
	conn, err := new(net.Dialer).DialContext(ctx, "unix", e.config.Socket)
	if err != nil {
		return agentv1.ServiceState_SERVICE_STATE_STOPPED
	}
	_ = conn.Close()
	return agentv1.ServiceState_SERVICE_STATE_RUNNING
}

func (e *Engine) activation(ctx context.Context) (state agentv1.ServiceState, activated bool) {
	if e.Activation == nil {
		return state, false
	}
	return e.Activation(ctx, e.config.Socket)
}

// Commands returns DOCKER_DEPLOY.
func (e *Engine) Commands() []command.Command {
	return []command.Command{command.New(commandspec.MustBuiltin(commandspec.DockerDeploy), e.deploy)}
}

func (e *Engine) deploy(ctx context.Context, job command.Job, args commandspec.DockerDeployArgs) (command.Result, error) {
	want, err := e.allowedSpec(args)
	if err != nil {
		return command.Result{}, err
	}
	free, err := process.Await(ctx, wirelimit.JobTimeout, func() (bool, error) {
		_, taken := e.busy.LoadOrStore(args.Name, true)
		return !taken, nil
	})
	if !free {
		return command.Result{UnchangedIfStopped: true}, cmp.Or(err, context.DeadlineExceeded)
	}
	defer e.busy.Delete(args.Name)
	connect := e.connect
	if args.DryRun {
		connect = e.connectIfRunning
	}
	api, err := connect(ctx)
	if err != nil {
		return command.Result{}, err
	}
	defer api.Close()
	d := &deployment{api: api, config: e.config, job: job, args: args, want: want}
	result, err := d.run(ctx)
	result.Changed = d.changed
	result.UnchangedIfStopped = !d.changed
	return result, err
}

// connectIfRunning is connect for a caller that must change nothing, and so must not start the engine.
func (e *Engine) connectIfRunning(ctx context.Context) (*client.Client, error) {
	state, activated := e.activation(ctx)
	switch {
	case !activated || state == agentv1.ServiceState_SERVICE_STATE_RUNNING:
		return e.connect(ctx)
	case state == agentv1.ServiceState_SERVICE_STATE_STOPPED:
		return nil, fault.New(fault.ExecutionFailed, "the container engine is stopped; start it with SERVICE_START")
	}
	return nil, cmp.Or[error](ctx.Err(), fault.New(fault.ExecutionFailed,
		"systemd does not say whether the container engine runs; see `systemctl status docker`"))
}

// connect returns a client after a successful ping. The caller closes the client.
func (e *Engine) connect(ctx context.Context) (*client.Client, error) {
	api, err := client.New(client.WithHost("unix://" + e.config.Socket))
	if err == nil {
		_, err = api.Ping(ctx, client.PingOptions{NegotiateAPIVersion: true})
		if err == nil {
			return api, nil
		}
		_ = api.Close()
	}
	return nil, fault.New(fault.ExecutionFailed, "the container engine does not answer at %s; start it, or set docker.socket in the agent's configuration: %w", e.config.Socket, err)
}

// allowedSpec returns the spec of the container that args ask for, if this agent allows it.
func (e *Engine) allowedSpec(args commandspec.DockerDeployArgs) (containerSpec, error) {
	if args.Privileged && !e.config.AllowPrivileged {
		return containerSpec{}, forbidden("privileged", "a privileged container", "allow_privileged")
	}
	if args.Network == "host" && !e.config.AllowHostNetwork {
		return containerSpec{}, forbidden("network", "the host's network", "allow_host_network")
	}
	want, err := specOf(args)
	if err != nil {
		return containerSpec{}, err
	}
	for i, v := range want.Volumes {
		if v.Source[0] != '/' {
			continue
		}
		field := fmt.Sprintf("volumes[%d]", i)
		// The engine follows links, so it is given the path that was checked.
		resolved, err := filepath.EvalSymlinks(v.Source)
		if !e.mayMount(cmp.Or(resolved, v.Source)) {
			return containerSpec{}, forbidden(field, fmt.Sprintf("mounting %q", v.Source), "allow_mounts")
		}
		if err != nil {
			return containerSpec{}, fault.Field(field, "%q is not on this server; create it first", v.Source)
		}
		if strings.ContainsAny(resolved, ",:") {
			return containerSpec{}, fault.Field(field, "it leads to %q, and an engine may read a comma or colon there as an option", resolved)
		}
		want.Volumes[i].Source = resolved
	}
	return want, nil
}

func (e *Engine) mayMount(path string) bool {
	return slices.ContainsFunc(e.config.AllowMounts, func(allowed string) bool {
		resolved, _ := filepath.EvalSymlinks(allowed)
		rel, err := filepath.Rel(cmp.Or(resolved, allowed), path)
		return err == nil && filepath.IsLocal(rel)
	})
}

func forbidden(field, what, setting string) error {
	return fault.New(fault.Forbidden, "%s: this agent does not allow %s; docker.%s in its own configuration decides that", field, what, setting).With("field", field)
}
