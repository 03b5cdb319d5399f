package fleet

import (
	"bytes"
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
)

// Registration is a newly enrolled agent.
type Registration struct {
	// IdentityMAC is what the function of that name returns for Identity.
	IdentityMAC []byte
	Identity    signing.Identity
	Name        string
	Labels      map[string]string
	Host        *agentv1.Host
	// Replace lets it take the server over from another agent.
	Replace bool
}

// Register adds an agent to the fleet. Doing it again changes nothing.
func (d *Directory) Register(ctx context.Context, r Registration) error {
	id := r.Identity
	server := Server{id.TenantID, id.ServerID}
	return update(ctx, d.store, server, func(e *edit) error {
		labels := map[string]string{}
		name, renamed := cmp.Or(r.Name, id.AgentID), false
		details := map[string]string{"token_id": id.TokenID, "fingerprint": r.Host.GetFingerprint()}
		if old := e.GetAgent(); e.found {
			if old.GetAgentId() == id.AgentID {
				return nil
			}
			if !r.Replace {
				return fault.New(fault.Conflict, "server %s already has the agent %q; for a reinstalled host, make the token with --replace", server.ID, old.GetName())
			}
			e.revoke(audit.ByAgent(id.AgentID), "replaced by "+id.AgentID)
			for _, key := range server.aliasKeys(old) {
				e.tx.Delete(key)
			}
			maps.Copy(labels, old.GetLabels())
			// A decommissioned agent has given up its name, and another may have taken it.
			if e.GetRenamed() && !e.GetDecommissioned() {
				name, renamed = old.GetName(), true
			}
			details["replaces"] = old.GetAgentId()
		}
		maps.Copy(labels, r.Labels)
		now := timestamppb.Now()
		e.Agent = &recordv1.Agent{IdentityKey: id.Key, IdentityMac: r.IdentityMAC, Fence: e.GetFence(), Agent: &apiv1.Agent{
			TenantId: id.TenantID, ServerId: id.ServerID, AgentId: id.AgentID, Name: name,
			Protocol: Native, Labels: labels, State: offline, StateSince: now, EnrolledAt: now,
		}}
		e.Renamed = renamed
		if err := e.endExpectation(ctx); err != nil {
			return err
		}
		e.setHost(r.Host, "")
		e.moveAliases(nil)
		e.log(audit.AgentEnrolled, audit.ByAgent(id.AgentID), details)
		e.save()
		return nil
	})
}

// setHost stores the sites and other long lists in a record of their own. That keeps the agent's
// record small, which matters because every commit for a job reads it.
func (e *edit) setHost(h *agentv1.Host, hash string) {
	describeHost(e.Agent, h, hash)
	inventory := inventoryOf(h)
	if proto.Size(inventory) == 0 {
		e.tx.Delete(e.server.InventoryKey())
		return
	}
	e.tx.Save(e.server.InventoryKey(), inventory)
}

// describeHost copies the parts of a report that belong in the agent's record.
func describeHost(r *recordv1.Agent, h *agentv1.Host, hash string) {
	a := r.GetAgent()
	a.Fingerprint, a.Capabilities, a.Facts = h.GetFingerprint(), h.GetCapabilities(), h.GetFacts()
	a.AllowedCommands, a.CapabilityHash = h.GetAllowedCommands(), hash
	r.CustomCommands = h.GetCustomCommands()
}

// inventoryOf returns the other parts of a report.
func inventoryOf(h *agentv1.Host) *agentv1.Host {
	return &agentv1.Host{
		Sites: h.GetSites(), Certificates: h.GetCertificates(), Datastores: h.GetDatastores(), Scripts: h.GetScripts(),
	}
}

// CheckName refuses what cannot be an agent's name. An empty one stands for the
// agent's ID.
func CheckName(name string) error {
	if len(name) > wirelimit.NameBytes || !utf8.ValidString(name) || strings.ContainsFunc(name, oddInName) || strings.HasPrefix(name, "-") {
		return fault.Field("name", "%.80q is not a name: use up to %d bytes with no space, slash or leading dash, and pass it with --name", name, wirelimit.NameBytes)
	}
	return nil
}

func oddInName(r rune) bool { return !unicode.IsGraphic(r) || unicode.IsSpace(r) || r == '/' }

// CheckHost refuses a report that is past the limits.
func CheckHost(h *agentv1.Host) error {
	if size := proto.Size(h); size > wirelimit.HostBytes {
		return fault.New(fault.LimitExceeded, "the agent's report on its host has %d bytes, and the limit is %d", size, wirelimit.HostBytes)
	}
	facts := slices.Collect(maps.Keys(h.GetFacts()))
	lists := [][]string{
		h.GetCapabilities(), h.GetAllowedCommands(), facts, slices.Collect(maps.Values(h.GetFacts())), {h.GetFingerprint()},
	}
	for _, list := range lists {
		if len(list) > HostEntries || slices.ContainsFunc(list, func(s string) bool { return len(s) > wirelimit.NameBytes }) {
			return fault.New(fault.LimitExceeded, "an agent may report %d capabilities, commands or facts, of %d bytes each", HostEntries, wirelimit.NameBytes)
		}
	}
	return nil
}

// VerifyIdentity checks that an agent is registered and allowed, for a request outside its stream.
func (d *Directory) VerifyIdentity(ctx context.Context, id signing.Identity) error {
	r, err := d.Record(ctx, id.TenantID, id.ServerID)
	if err != nil {
		return err
	}
	if r.GetAgent().GetAgentId() != id.AgentID || !bytes.Equal(r.GetIdentityKey(), id.Key) {
		return NoSuchAgent(id.AgentID)
	}
	return refusal(r)
}
