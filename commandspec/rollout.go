package commandspec

import (
	"regexp"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// The types of the commands that carry roll-outs.
const (
	ConfigApply = "CONFIG_APPLY"
	ConfigRead  = "CONFIG_READ"
	AgentUpdate = "AGENT_UPDATE"
)

// ConfigApplyArgs are the args of CONFIG_APPLY.
type ConfigApplyArgs struct {
	Path    string `json:"path"`
	Content string `json:"content,omitempty"`
	Remove  bool   `json:"remove,omitempty"`
}

// ConfigReadArgs are the args of CONFIG_READ.
type ConfigReadArgs struct {
	Path   string `json:"path"`
	SHA256 string `json:"sha256,omitempty"`
}

// ConfigReadData is what CONFIG_READ finds.
type ConfigReadData struct {
	Exists bool `json:"exists"`
	// Same says that the file has the hash in the args.
	Same bool `json:"same"`
	// Text has its secrets hidden, and is left out if Same.
	Text string `json:"text"`
}

// AgentUpdateArgs are the args of AGENT_UPDATE.
type AgentUpdateArgs struct {
	SHA256    string `json:"sha256"`
	Version   string `json:"version,omitempty"`
	Signature []byte `json:"signature,omitempty"`
	Again     bool   `json:"again,omitempty"`
}

var pathPart = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9._+@-]*$`)

// SplitConfigPath reads FOLDER/FILE, and refuses whatever could leave the folder.
func SplitConfigPath(path string) (folder, file string, err error) {
	parts := strings.Split(path, "/")
	invalid := func(part string) bool { return !pathPart.MatchString(part) }
	if len(parts) < 2 || len(path) > wirelimit.NameBytes || slices.ContainsFunc(parts, invalid) {
		return "", "", fault.Field("path", "%q must be FOLDER/FILE, where FOLDER is a name in the agent's settings; "+
			"each part has only letters, digits and _ . + @ -, and begins with one of the first three, so that it stays inside the folder", truncate(path))
	}
	return parts[0], strings.Join(parts[1:], "/"), nil
}

func (a ConfigApplyArgs) check() error {
	switch {
	case a.Remove && a.Content != "":
		return fault.Field("remove", "give content or remove, not both")
	case !a.Remove && strings.TrimSpace(a.Content) == "":
		return fault.Field("content", "is empty; to take the file away, set remove")
	case len(a.Content) > wirelimit.ConfigBytes:
		return fault.Field("content", "has %d bytes, and the limit is %d", len(a.Content), wirelimit.ConfigBytes)
	}
	_, _, err := SplitConfigPath(a.Path)
	return err
}

func (a ConfigReadArgs) check() error {
	_, _, err := SplitConfigPath(a.Path)
	return err
}
