package fleet

import (
	"cmp"
	"context"
	"maps"
	"strings"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/selector"
	"github.com/yakgate/yakgate/internal/fleet/change"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// operate changes one agent for an operator, and describes the result.
func (d *Directory) operate(ctx context.Context, c Caller, name string, apply func(*edit) error) (*apiv1.Agent, error) {
	r, err := d.Resolve(ctx, c, name)
	if err != nil {
		return nil, err
	}
	var changed *recordv1.Agent
	err = update(ctx, d.store, serverOf(r), func(e *edit) error {
		if !e.found || !c.sees(e.Agent) {
			return NoSuchAgent(name)
		}
		if err := apply(e); err != nil {
			return err
		}
		changed = e.Agent
		NotifyExternal(e.tx, e.GetAgent())
		e.save()
		return nil
	})
	if err != nil {
		return nil, err
	}
	return changed.GetAgent(), d.Complete(ctx, changed)
}

// Label sets and removes an agent's labels.
func (d *Directory) Label(ctx context.Context, c Caller, req *apiv1.LabelAgentRequest) (*apiv1.Agent, error) {
	if c.MaySee != nil {
		// Labels decide which agents a key with a selector reaches, so it could widen its own reach.
		return nil, fault.New(fault.Forbidden, "a key that is limited to a selector may not change labels; use one that is not")
	}
	return d.operate(ctx, c, req.GetName(), func(e *edit) error {
		labels, details := map[string]string{}, map[string]string{}
		maps.Copy(labels, e.GetAgent().GetLabels())
		var removed []string
		for _, key := range req.GetRemove() {
			if _, ok := labels[key]; ok {
				delete(labels, key)
				removed = append(removed, key)
			}
		}
		if len(removed) > 0 {
			details["removed"] = strings.Join(removed, ",")
		}
		for key, value := range req.GetSet() {
			labels[key] = value
			details["label."+key] = value
		}
		if err := selector.CheckLabels(labels); err != nil {
			return err
		}
		e.Agent.Agent.Labels = labels
		e.log(audit.AgentLabelled, c.Actor, details)
		return nil
	})
}

// Revoke disconnects an agent and refuses it from then on.
func (d *Directory) Revoke(ctx context.Context, c Caller, req *apiv1.RevokeAgentRequest) (*apiv1.Agent, error) {
	return d.operate(ctx, c, req.GetName(), func(e *edit) error {
		e.revoke(c.Actor, cmp.Or(req.GetReason(), "revoked by "+c.Actor))
		return nil
	})
}

func (e *edit) revoke(actor, reason string) {
	e.fence("")
	e.setState(revoked, actor, reason)
	e.clearAllProblems(actor)
	e.tx.Put(ReconcilePrefix+e.server.String(), nil)
}

// Decommission revokes an agent, and takes it out of every list.
func (d *Directory) Decommission(ctx context.Context, c Caller, name string) (*apiv1.Agent, error) {
	return d.operate(ctx, c, name, func(e *edit) error {
		e.revoke(c.Actor, "decommissioned by "+c.Actor)
		e.Decommissioned = true
		for _, key := range append(e.server.aliasKeys(e.GetAgent()), e.server.statusKey(), e.server.InventoryKey()) {
			e.tx.Delete(key)
		}
		e.KeepsIdAlias = true
		e.tx.Put(e.server.idAliasKey(e.GetAgent()), nil)
		e.log(audit.AgentDecommissioned, c.Actor, nil)
		return nil
	})
}

// Release ends a quarantine. The next machine to connect is the agent.
func (d *Directory) Release(ctx context.Context, c Caller, name string) (*apiv1.Agent, error) {
	return d.operate(ctx, c, name, func(e *edit) error {
		if state := e.GetAgent().GetState(); state != quarantined {
			return fault.New(fault.WrongState, "%q is not quarantined but %s", name, change.Word(state))
		}
		// Forget the instances and the certificate, because the operator may keep either machine.
		e.InstanceId, e.FormerInstances, e.CertificateSerial = "", nil, nil
		e.setState(offline, c.Actor, "")
		return nil
	})
}
