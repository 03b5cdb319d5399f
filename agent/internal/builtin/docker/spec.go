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
	// nameLabel holds the container's final name.
	nameLabel = "yakgate.name"
	// specLabel holds the containerSpec as JSON.
	specLabel = "yakgate.shape"
	// replacesLabel holds the state that the previous container was in, if there was one.
	replacesLabel = "yakgate.replaces"
)

// The values of replacesLabel.
const (
	replacesNothing = "nothing"
	replacesStopped = "stopped"
	replacesRunning = "running"
)

const specFormat = 1

// containerSpec is everything that distinguishes one container from another. An engine adds defaults and normalises
// what it is given, so the spec is stored in a label. The label leaves out variables' values, which may be secret.
type containerSpec struct {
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

func specOf(args commandspec.DockerDeployArgs) (containerSpec, error) {
	ports, portsErr := args.ParsePorts()
	volumes, volumesErr := args.ParseVolumes()
	env := map[string]string{}
	maps.Copy(env, args.Env)
	maps.Copy(env, args.SecretEnv)
	return containerSpec{
		Format: specFormat, Image: args.Image, Command: args.Command, Variables: slices.Sorted(maps.Keys(env)), env: env,
		Ports: ports, Volumes: volumes, Network: args.Network, Restart: cmp.Or(args.Restart, "unless-stopped"), Privileged: args.Privileged,
	}, cmp.Or(portsErr, volumesErr)
}

// managedContainer is a container that the agent created.
type managedContainer struct {
	container.InspectResponse
	spec containerSpec
}

// running also reports true for a container that the engine is about to restart.
func (c *managedContainer) running() bool { return c.State.Running || c.State.Restarting }

// asManaged fails unless the agent created the container for a deployment of this name.
func asManaged(found container.InspectResponse, name string) (*managedContainer, error) {
	c := &managedContainer{InspectResponse: found}
	if c.Config == nil || c.State == nil || c.Config.Labels[nameLabel] != name ||
		json.Unmarshal([]byte(c.Config.Labels[specLabel]), &c.spec) != nil {
		return nil, fault.New(fault.Conflict, "the container %q was not deployed by the agent, which leaves it alone; remove it, or choose another name", found.Name).With("field", "name")
	}
	if c.spec.Format > specFormat {
		return nil, fault.New(fault.UnsupportedVersion, "the container %q has labels of format %d, and this agent reads format %d; upgrade the agent", name, c.spec.Format, specFormat)
	}
	return c, nil
}

// differences lists what must change to turn old, which may be nil, into s.
func (s containerSpec) differences(old *managedContainer) []string {
	if old == nil {
		return []string{"new container of " + s.Image}
	}
	lines := []string{}
	compare := func(what, before, after string) {
		if before != after {
			lines = append(lines, fmt.Sprintf("%s: %s -> %s", what, cmp.Or(before, "default"), cmp.Or(after, "default")))
		}
	}
	was := old.spec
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

// conflict returns the reason why two containers cannot run at the same time, or "" if they can.
func (s containerSpec) conflict(other containerSpec) string {
	if s.Network == "host" || other.Network == "host" {
		return "they may need the same ports of the host"
	}
	for _, p := range s.Ports {
		samePort := func(q commandspec.DockerPort) bool { return q.Host == p.Host && q.Protocol == p.Protocol }
		if slices.ContainsFunc(other.Ports, samePort) {
			return fmt.Sprintf("both need port %d", p.Host)
		}
	}
	// Two databases that write to one folder would corrupt it.
	for _, v := range s.Volumes {
		bothWrite := func(w commandspec.DockerVolume) bool { return w.Source == v.Source && !w.ReadOnly && !v.ReadOnly }
		if slices.ContainsFunc(other.Volumes, bothWrite) {
			return fmt.Sprintf("both write to %q", v.Source)
		}
	}
	return ""
}

// options returns the request that creates the candidate for name.
func (s containerSpec) options(name string, old *managedContainer) (client.ContainerCreateOptions, error) {
	label, err := json.Marshal(s)
	if err != nil {
		return client.ContainerCreateOptions{}, err
	}
	config := &container.Config{
		Image: s.Image, Cmd: s.Command, ExposedPorts: network.PortSet{},
		// All three are set, so that none is inherited from the image.
		Labels: map[string]string{nameLabel: name, specLabel: string(label), replacesLabel: replacesNothing},
	}
	if old != nil {
		config.Labels[replacesLabel] = replacesStopped
		if old.running() {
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
		binding := network.PortBinding{HostIP: p.Address, HostPort: strconv.Itoa(int(p.Host))}
		host.PortBindings[port] = append(host.PortBindings[port], binding)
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
