package agent

import (
	"slices"
	"strings"

	"github.com/yakgate/yakgate/agent/command"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// settings are a Config that has been checked and given its defaults. They never change; a reload replaces them.
type settings struct {
	Config
	// byType holds every command, and allowed those that may run.
	byType  map[string]command.Command
	allowed map[string]bool
	// named says that Name was given, and is not merely the host's.
	named bool
}

func newSettings(config Config) (*settings, error) {
	named := strings.TrimSpace(config.Name) != ""
	config, err := config.withDefaults()
	if err != nil {
		return nil, err
	}
	byType, allowed, err := config.commands()
	if err != nil {
		return nil, err
	}
	config.AllowCapabilities = trimmed(config.AllowCapabilities)
	config.OrderKeys = slices.Clone(config.OrderKeys)
	return &settings{Config: config, byType: byType, allowed: allowed, named: named}, nil
}

// capabilities returns those of a host's capabilities that the agent may use, in order.
func (s *settings) capabilities(found *agentv1.Host) []string {
	var usable []string
	for _, name := range found.GetCapabilities() {
		sameName := func(allowed string) bool { return strings.EqualFold(allowed, name) }
		if len(s.AllowCapabilities) == 0 || slices.ContainsFunc(s.AllowCapabilities, sameName) {
			usable = append(usable, validText(name))
		}
	}
	slices.Sort(usable)
	return slices.Compact(usable)
}

func validText(s string) string { return strings.ToValidUTF8(s, "\uFFFD") }
