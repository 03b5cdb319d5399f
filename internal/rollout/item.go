package rollout

import (
	"crypto/sha256"
	"encoding/binary"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/rollout/document"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Kind says which agents take an item, and what they do with it.
type Kind string

// The kinds of configurations.
const (
	// File is a file in one of the folders that yak-agent manages.
	File Kind = "file"
	// OpAMP is an entry of a collector's configuration map.
	OpAMP Kind = "opamp"
	// Pipeline and Instance are JSON objects with names that are safe as file names.
	Pipeline Kind = "pipeline"
	Instance Kind = "instance"
)

// The kinds of packages.
const (
	// YakAgent is the binary of yak-agent.
	YakAgent Kind = "yak-agent"
	// TopLevel is an external agent's own program, and Addon is one of its parts.
	TopLevel Kind = "top-level"
	Addon    Kind = "addon"
)

// class is whether an item is a configuration or a package. Each class has its own namespace.
type class string

const (
	configs  class = "config"
	packages class = "package"
)

// traits are all that this package knows of a kind.
type traits struct {
	class class
	// command is what yak-agent must allow. It is empty for the kinds of external agents.
	command string
	// format is the default format. object says that agents get a JSON object.
	format document.Format
	object bool
	// onePerAgent says that an agent has at most one item of the kind.
	onePerAgent bool
	// keepsLast says that an agent keeps what it has when no item of the kind is desired.
	keepsLast bool
}

var kinds = map[Kind]traits{
	File:     {class: configs, command: commandspec.ConfigApply, format: document.Text},
	OpAMP:    {class: configs, format: document.YAML, keepsLast: true},
	Pipeline: {class: configs, format: document.YAML, object: true},
	Instance: {class: configs, format: document.YAML, object: true},
	YakAgent: {class: packages, command: commandspec.AgentUpdate, onePerAgent: true, keepsLast: true},
	TopLevel: {class: packages, onePerAgent: true, keepsLast: true},
	Addon:    {class: packages},
}

// Capability is what an external agent advertises if it takes the kind.
func (k Kind) Capability() string { return "accepts:" + string(k) }

// TakenBy reports whether an agent takes the kind.
func (k Kind) TakenBy(a *apiv1.Agent) bool {
	if command := kinds[k].command; command != "" {
		return slices.Contains(a.GetAllowedCommands(), command)
	}
	return slices.Contains(a.GetCapabilities(), k.Capability())
}

// command is the command type that a key must be allowed in order to change items of the class.
func (c class) command() string {
	if c == configs {
		return commandspec.ConfigApply
	}
	return commandspec.AgentUpdate
}

func (c class) parseKind(text string) (Kind, error) {
	kind := Kind(strings.ToLower(strings.TrimSpace(text)))
	if kinds[kind].class == c {
		return kind, nil
	}
	var known []string
	for _, k := range slices.Sorted(maps.Keys(kinds)) {
		if kinds[k].class == c {
			known = append(known, string(k))
		}
	}
	if kind == "" {
		return "", fault.Field("kind", "a new %s needs one of %s", c, strings.Join(known, ", "))
	}
	return "", fault.Field("kind",
		"%.40q is not one of %s%s", text, strings.Join(known, ", "), fault.Suggest(string(kind), known))
}

var safeName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._+-]*$`)

// checkName refuses what an agent could not use as one file's name.
func checkName(field, name string) error {
	if len(name) > ItemNameBytes || !safeName.MatchString(name) || strings.Contains(name, "..") {
		return fault.Field(field,
			`%.140q must be 1 to %d letters, digits and . _ + -, with a letter or digit first and no "..", since agents make a file name of it`,
			name, ItemNameBytes)
	}
	return nil
}

// Item is a configuration or a package as an agent should have it. Its slices are
// shared, and must not be changed.
type Item struct {
	Kind Kind
	// Name is what the agent calls it, and is unique within its kind.
	Name    string
	Version string
	// Hash is the same for the same content, on every gateway and at any time.
	Hash []byte
	// Again says that an operator has asked to send the item even to agents on which it failed.
	Again bool

	// Body and ContentType are a configuration's.
	Body        []byte
	ContentType string

	// SHA256, Size and Signature are a package's.
	SHA256    []byte
	Size      int64
	Signature []byte
}

// Tag is a short form of a Hash, for reports. It is positive, and 0 stands for no item.
type Tag int64

// Tag returns the tag of the item's hash.
func (i Item) Tag() Tag { return TagOf(i.Hash) }

// TagOf is the tag of a hash, and 0 for one that is too short.
func TagOf(hash []byte) Tag {
	if len(hash) < 8 {
		return 0
	}
	return Tag(binary.BigEndian.Uint64(hash)>>1 | 1)
}

// Items are sorted by kind, and then by name.
type Items []Item

// Of returns the items of the given kinds.
func (s Items) Of(kinds ...Kind) Items {
	return slices.DeleteFunc(slices.Clone(s), func(i Item) bool { return !slices.Contains(kinds, i.Kind) })
}

// Hash returns one hash of all the items. It is nil if there are none.
func (s Items) Hash() []byte {
	if len(s) == 0 {
		return nil
	}
	hash := sha256.New()
	for _, i := range s {
		hash.Write(i.Hash)
	}
	return hash.Sum(nil)
}
