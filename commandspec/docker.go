package commandspec

import (
	"cmp"
	"fmt"
	"net/netip"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// DockerDeployArgs are the args of DOCKER_DEPLOY. The values of SecretEnv and the
// registry's password are secret.
type DockerDeployArgs struct {
	Name       string            `json:"name"`
	Image      string            `json:"image"`
	Command    []string          `json:"command,omitempty"`
	Env        map[string]string `json:"env,omitempty"`
	SecretEnv  map[string]string `json:"secret_env,omitempty"`
	Ports      []string          `json:"ports,omitempty"`
	Volumes    []string          `json:"volumes,omitempty"`
	Network    string            `json:"network,omitempty"`
	Restart    string            `json:"restart,omitempty"`
	Privileged bool              `json:"privileged,omitempty"`
	Pull       string            `json:"pull,omitempty"`
	Registry   DockerRegistry    `json:"registry,omitzero"`
	Health     DockerHealth      `json:"health,omitzero"`
	DryRun     bool              `json:"dry_run,omitempty"`
}

// DockerRegistry is a login to the registry that the image's name points at.
type DockerRegistry struct {
	Username string `json:"username"`
	Password string `json:"password"`
}

// DockerHealth says when a new container counts as working.
type DockerHealth struct {
	// Command runs in the container, and must exit with 0.
	Command []string `json:"command,omitempty"`
	// Port is a published port of the container, on which a GET of Path must succeed.
	Port       uint16 `json:"port,omitempty"`
	Path       string `json:"path,omitempty"`
	TimeoutSec int    `json:"timeout_sec,omitempty"`
}

// DockerPort is one published port.
type DockerPort struct {
	// Address is not valid when the port is published on every address.
	Address         netip.Addr
	Host, Container uint16
	Protocol        string
}

func (p DockerPort) String() string {
	host := strconv.Itoa(int(p.Host))
	if p.Address.IsValid() {
		host = netip.AddrPortFrom(p.Address, p.Host).String()
	}
	return fmt.Sprintf("%s:%d/%s", host, p.Container, p.Protocol)
}

// DockerVolume is one mount.
type DockerVolume struct {
	// Source is a volume's name, or a path of the host if it starts with a slash.
	Source, Target string
	ReadOnly       bool
}

func (v DockerVolume) String() string {
	if v.ReadOnly {
		return v.Source + ":" + v.Target + ":ro"
	}
	return v.Source + ":" + v.Target
}

var (
	dockerName     = lazyPattern(`^[A-Za-z0-9][A-Za-z0-9_.-]{0,127}$`)
	dockerImage    = lazyPattern(`^([A-Za-z0-9][A-Za-z0-9.-]*(:[0-9]+)?/)?[a-z0-9]+([._-]+[a-z0-9]+)*(/[a-z0-9]+([._-]+[a-z0-9]+)*)*(:\w[\w.-]{0,127})?(@sha256:[0-9a-f]{64})?$`)
	dockerVariable = lazyPattern(`^[A-Za-z_][A-Za-z0-9_.-]{0,254}$`)
	dockerPort     = regexp.MustCompile(`^(?:(?:([0-9.]+)|\[([0-9A-Fa-f:.]+)\]):)?([0-9]+):([0-9]+)(?:/(tcp|udp))?$`)
)

func (a DockerDeployArgs) check() error {
	const nameRule = "must have up to 128 letters, digits, dots, dashes and underscores, and start with a letter or digit"
	switch {
	case !dockerName().MatchString(a.Name):
		return fault.Field("name", nameRule)
	case strings.Contains(a.Name, ".yakgate-"):
		return fault.Field("name", `must not hold ".yakgate-", which marks a container that is being replaced`)
	case !dockerImage().MatchString(a.Image):
		return fault.Field("image", "must be an image's name in lower case, such as nginx:1.27 or registry.example.com/team/app:2")
	case a.Network != "" && !dockerName().MatchString(a.Network):
		return fault.Field("network", nameRule)
	case len(a.Ports) > 0 && (a.Network == "none" || a.Network == "host"):
		return fault.Field("ports", "cannot be published on the network %q", a.Network)
	}
	ports, portsErr := a.ParsePorts()
	_, volumesErr := a.ParseVolumes()
	return cmp.Or(portsErr, volumesErr, checkProgramArgs("command", a.Command),
		checkEnv(dockerVariable(), a.Env, a.SecretEnv), a.Health.check(ports, a.Network))
}

func (h DockerHealth) check(ports []DockerPort, network string) error {
	published := slices.ContainsFunc(ports, func(p DockerPort) bool { return p.Container == h.Port && p.Protocol == "tcp" })
	switch {
	case h.Port != 0 && len(h.Command) > 0:
		return fault.Field("health", "give a command or a port, not both")
	case h.Port != 0 && !published && network != "host":
		return fault.Field("health.port", "must be the container's side of a TCP port in ports")
	case h.Path != "" && h.Port == 0:
		return fault.Field("health.port", "is required with a path")
	case h.Path != "" && (h.Path[0] != '/' || strings.ContainsFunc(h.Path, func(r rune) bool { return r <= ' ' || r > '~' })):
		return fault.Field("health.path", "must be a URL's path, such as /healthz")
	}
	return checkProgramArgs("health.command", h.Command)
}

// ParsePorts reads each [ADDRESS:]HOST:CONTAINER[/udp].
func (a DockerDeployArgs) ParsePorts() ([]DockerPort, error) {
	var ports []DockerPort
	for i, text := range a.Ports {
		field := fmt.Sprintf("ports[%d]", i)
		m := dockerPort.FindStringSubmatch(text)
		if m == nil {
			return nil, fault.Field(field, "must be [ADDRESS:]HOST_PORT:CONTAINER_PORT[/udp], such as 127.0.0.1:8080:80")
		}
		host, hostErr := strconv.ParseUint(m[3], 10, 16)
		container, containerErr := strconv.ParseUint(m[4], 10, 16)
		if hostErr != nil || containerErr != nil || host == 0 || container == 0 {
			return nil, fault.Field(field, "a port is from 1 to 65535")
		}
		p := DockerPort{Host: uint16(host), Container: uint16(container), Protocol: cmp.Or(m[5], "tcp")}
		if address := m[1] + m[2]; address != "" {
			parsed, err := netip.ParseAddr(address)
			if err != nil {
				return nil, fault.Field(field, "%q is not an IP address", truncate(address))
			}
			p.Address = parsed
		}
		samePort := func(q DockerPort) bool { return q.Address == p.Address && q.Host == p.Host && q.Protocol == p.Protocol }
		if slices.ContainsFunc(ports, samePort) {
			return nil, fault.Field(field, "the host's port %d is listed twice", p.Host)
		}
		ports = append(ports, p)
	}
	return ports, nil
}

// ParseVolumes reads each SOURCE:TARGET[:ro].
func (a DockerDeployArgs) ParseVolumes() ([]DockerVolume, error) {
	plainPath := func(p string) bool {
		// Podman joins a mount's options with commas, and reads them back as CSV.
		return path.IsAbs(p) && !slices.Contains(strings.Split(p, "/"), "..") &&
			!strings.ContainsAny(p, `,"`) && !strings.ContainsFunc(p, unicode.IsControl)
	}
	var volumes []DockerVolume
	for i, text := range a.Volumes {
		field := fmt.Sprintf("volumes[%d]", i)
		source, rest, _ := strings.Cut(text, ":")
		target, mode, _ := strings.Cut(rest, ":")
		switch {
		case !dockerName().MatchString(source) && !plainPath(source), !plainPath(target), mode != "" && mode != "ro" && mode != "rw":
			return nil, fault.Field(field, `must be VOLUME:/target[:ro] or /host/path:/target[:ro], with no "..", comma or quote in a path`)
		case slices.ContainsFunc(volumes, func(v DockerVolume) bool { return v.Target == path.Clean(target) }):
			return nil, fault.Field(field, "another volume is mounted at the same place")
		}
		volumes = append(volumes, DockerVolume{Source: path.Clean(source), Target: path.Clean(target), ReadOnly: mode == "ro"})
	}
	return volumes, nil
}
