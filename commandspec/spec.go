// Package commandspec says what each command takes. The gateway checks args with
// it at enqueue, and the agent checks them again before it runs anything.
package commandspec

import agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"

// Spec describes one command type.
type Spec struct {
	// Type is the command's name, in capitals: SITE_CREATE.
	Type        string
	Description string
	// Schema is a JSON Schema for the args. A property with "writeOnly": true is
	// secret: it is stored encrypted, and shown nowhere.
	Schema string
	// ReadOnly commands change nothing. They need no start grant, and run concurrently.
	ReadOnly bool
	// Convergent commands end in the same state however often they run, so they
	// resume after a crash.
	Convergent bool
	// Capabilities are what the host must have.
	Capabilities []string
	// Uses lists other commands that both the job's key and the agent's allowlist must permit.
	// The method For sets it. An agent does not publish it.
	Uses []string
}

// Proto is the spec as an agent publishes it.
func (s Spec) Proto() *agentv1.CommandSpec {
	return &agentv1.CommandSpec{
		Type: s.Type, Description: s.Description, SchemaJson: s.Schema,
		ReadOnly: s.ReadOnly, Convergent: s.Convergent, Capabilities: s.Capabilities,
	}
}

// FromProto reads a spec that an agent published.
func FromProto(p *agentv1.CommandSpec) Spec {
	return Spec{
		Type: p.GetType(), Description: p.GetDescription(), Schema: p.GetSchemaJson(),
		ReadOnly: p.GetReadOnly(), Convergent: p.GetConvergent(), Capabilities: p.GetCapabilities(),
	}
}
