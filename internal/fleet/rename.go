package fleet

import (
	"context"
	"strings"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Rename gives an agent a name that no other agent has, and that its own reports do not replace.
//
// Two agents are usually in different partitions, so the commit cannot check that the name is free. If
// two gateways give out one name at the same instant, Resolve refuses it, as it does when two hosts
// enrol under one name.
func (d *Directory) Rename(ctx context.Context, c Caller, req *apiv1.RenameAgentRequest) (*apiv1.Agent, error) {
	if c.MaySee != nil {
		// Such a key could find out the names of other agents, and attract the jobs of a pattern.
		return nil, fault.New(fault.Forbidden, "a key that is limited to a selector may not rename agents; use one that is not")
	}
	name := req.GetNewName()
	if err := checkNewName(name); err != nil {
		return nil, err
	}
	if err := d.renaming.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer d.renaming.Release(1)
	holders, err := d.withAlias(ctx, c.TenantID, name)
	if err != nil {
		return nil, err
	}
	return d.operate(ctx, c, req.GetName(), func(e *edit) error {
		for _, holder := range holders {
			if a := holder.GetAgent(); a.GetServerId() != e.server.ID {
				return fault.New(fault.Conflict, "the name %q is in use by the agent %q of server %s; rename or decommission that agent first",
					name, a.GetName(), a.GetServerId())
			}
		}
		e.rename(c.Actor, name)
		return nil
	})
}

func (e *edit) rename(actor, name string) {
	a := e.GetAgent()
	e.Renamed = true
	if a.GetName() == name {
		return
	}
	previous, aliases := a.GetName(), e.server.aliasKeys(a)
	a.Name = name
	e.moveAliases(aliases)
	notifyHolder(e.tx, a) // Its claim keeps the name.
	e.log(audit.AgentRenamed, actor, map[string]string{"previous_name": previous})
}

// checkNewName is stricter than CheckName. It also refuses the names that a list of targets could not hold.
func checkNewName(name string) error {
	if name == "" || CheckName(name) != nil || strings.ContainsAny(name, "*,") {
		return fault.Field("new_name", "%.80q is not a name: use 1 to %d bytes with no space, slash, comma, asterisk or leading dash",
			name, wirelimit.NameBytes)
	}
	if uuid.Validate(name) == nil {
		return fault.Field("new_name", "%q would be taken for an ID; choose a name that is not a UUID", name)
	}
	return nil
}
