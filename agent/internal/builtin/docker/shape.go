package docker

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/moby/moby/api/types/container"
	"github.com/moby/moby/api/types/mount"
	"github.com/moby/moby/api/types/network"
	"github.com/moby/moby/client"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// The labels of a container that the agent made.
const (
	// nameLabel is the name that it has, or is to have.
	nameLabel = "yakgate.name"
	// shapeLabel is its shape, as JSON.
	shapeLabel = "yakgate.shape"
	// replacesLabel is the state in which its forerunner was, if it had one.
	replacesLabel = "yakgate.replaces"
)

// The values of replacesLabel.
const (
	replacesNothing = "nothing"
	replacesStopped = "stopped"
	replacesRunning = "running"
)

const shapeFormat = 1

// shape is all that makes one container differ from another. An engine fills in
// and respells what it is given, so the shape is kept as a label. It leaves out
// the values of variables, which may be secret.
type shape struct {
	Format     int                        `json:"format"`
	Image      string                     `json:"image"`
	ImageID    string                     `json:"image_id"`
	Command    []string                   `json:"command"`
	Variables  []string                   `json:"variables"`
	Ports      []commandspec.DockerPort   `json:"ports"`
	Volumes    []commandspec.DockerVolume `json:"volumes"`
	Network    string                     `json:"network"`
	Restart    string                     `json:"restart"`
	Privileged bool                       `json:"privileged"`

	env map[string]string
}

func shapeOf(args commandspec.DockerDeployArgs) (shape, error) {
	ports, portsErr := args.ParsePorts()
	volumes, volumesErr := args.ParseVolumes()
	env := map[string]string{}
	maps.Copy(env, args.Env)
	maps.Copy(env, args.SecretEnv)
	return shape{
		Format: shapeFormat, Image: args.Image, Command: args.Command, Variables: slices.Sorted(maps.Keys(env)), env: env,
		Ports: ports, Volumes: volumes, Network: args.Network, Restart: cmp.Or(args.Restart, "unless-stopped"), Privileged: args.Privileged,
	}, cmp.Or(portsErr, volumesErr)
}

// owned is a container that the agent made.
type owned struct {
	container.InspectResponse
	shape shape
}

// running counts one that the engine is about to restart.
func (c *owned) running() bool { return c.State.Running || c.State.Restarting }

// own returns found if the agent made it as the container called name.
func own(found container.InspectResponse, name string) (*owned, error) {
	c := &owned{InspectResponse: found}
	if c.Config == nil || c.State == nil || c.Config.Labels[nameLabel] != name ||
		json.Unmarshal([]byte(c.Config.Labels[shapeLabel]), &c.shape) != nil {
		return nil, fault.New(fault.Conflict, "the container %q was not deployed by the agent, which leaves it alone; remove it, or choose another name", found.Name).With("field", "name")
	}
	if c.shape.Format > shapeFormat {
		return nil, fault.New(fault.UnsupportedVersion, "the container %q has labels of format %d, and this agent reads format %d; upgrade the agent", name, c.shape.Format, shapeFormat)
	}
	return c, nil
}

// differences lists what must change to turn old, which may be nil, into s.
func (s shape) differences(old *owned) []string {
	if old == nil {
		return []string{"new container of " + s.Image}
	}
	lines := []string{}
	compare := func(what, before, after string) {
		if before != after {
			lines = append(lines, fmt.Sprintf("%s: %s -> %s", what, cmp.Or(before, "default"), cmp.Or(after, "default")))
		}
	}
	was := old.shape
	compare("image", was.Image, s.Image)
	if was.Image == s.Image {
		compare("image ID", was.ImageID, cmp.Or(s.ImageID, "to be pulled"))
	}
	compare("command", fmt.Sprintf("%q", was.Command), fmt.Sprintf("%q", s.Command))
	compare("ports", sortedText(was.Ports), sortedText(s.Ports))
	compare("volumes", sortedText(was.Volumes), sortedText(s.Volumes))
	compare("network", was.Network, s.Network)
	compare("restart", was.Restart, s.Restart)
	compare("privileged", strconv.FormatBool(was.Privileged), strconv.FormatBool(s.Privileged))
	for _, name := range s.Variables {
		if !slices.Contains(was.Variables, name) {
			lines = append(lines, "variable "+name+": added")
		} else if !slices.Contains(old.Config.Env, name+"="+s.env[name]) {
			lines = append(lines, "variable "+name+": changed")
		}
	}
	for _, name := range was.Variables {
		if _, kept := s.env[name]; !kept {
			lines = append(lines, "variable "+name+": removed")
		}
	}
	return lines
}

func sortedText[T fmt.Stringer](items []T) string {
	var words []string
	for _, item := range items {
		words = append(words, item.String())
	}
	slices.Sort(words)
	return fmt.Sprintf("%q", words)
}

// clash says why two containers cannot run side by side, or is "".
func (s shape) clash(other shape) string {
	if s.Network == "host" || other.Network == "host" {
		return "they may need the same ports of the host"
	}
	for _, p := range s.Ports {
		if slices.ContainsFunc(other.Ports, func(q commandspec.DockerPort) bool { return q.Host == p.Host && q.Protocol == p.Protocol }) {
			return fmt.Sprintf("both need port %d", p.Host)
		}
	}
	// Two databases on one folder would ruin it.
	for _, v := range s.Volumes {
		if slices.ContainsFunc(other.Volumes, func(w commandspec.DockerVolume) bool { return w.Source == v.Source && !w.ReadOnly && !v.ReadOnly }) {
			return fmt.Sprintf("both write to %q", v.Source)
		}
	}
	return ""
}

// options describes the candidate for name to the engine.
func (s shape) options(name string, old *owned) (client.ContainerCreateOptions, error) {
	label, err := json.Marshal(s)
	if err != nil {
		return client.ContainerCreateOptions{}, err
	}
	config := &container.Config{
		Image: s.Image, Cmd: s.Command, ExposedPorts: network.PortSet{},
		// All three are set, so that none is inherited from the image.
		Labels: map[string]string{nameLabel: name, shapeLabel: string(label), replacesLabel: replacesNothing},
	}
	if old != nil {
		if config.Labels[replacesLabel] = replacesStopped; old.running() {
			config.Labels[replacesLabel] = replacesRunning
		}
	}
	for _, variable := range s.Variables {
		config.Env = append(config.Env, variable+"="+s.env[variable])
	}
	host := &container.HostConfig{
		NetworkMode: container.NetworkMode(s.Network), Privileged: s.Privileged, PortBindings: network.PortMap{},
		RestartPolicy: container.RestartPolicy{Name: container.RestartPolicyMode(s.Restart)},
	}
	for _, p := range s.Ports {
		port, _ := network.PortFrom(p.Container, network.IPProtocol(p.Protocol))
		config.ExposedPorts[port] = struct{}{}
		host.PortBindings[port] = append(host.PortBindings[port], network.PortBinding{HostIP: p.Address, HostPort: strconv.Itoa(int(p.Host))})
	}
	for _, v := range s.Volumes {
		m := mount.Mount{Type: mount.TypeVolume, Source: v.Source, Target: v.Target, ReadOnly: v.ReadOnly}
		if v.Source[0] == '/' {
			m.Type = mount.TypeBind
		}
		host.Mounts = append(host.Mounts, m)
	}
	return client.ContainerCreateOptions{Name: name + candidateSuffix, Config: config, HostConfig: host}, nil
}
