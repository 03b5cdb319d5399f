package fleet_test

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	"github.com/yakgate/yakgate/signing"
)

func TestAnExternalAgentCannotTakeANativeAgentsNameOrClaim(t *testing.T) {
	s, err := boltstore.Open(filepath.Join(t.TempDir(), "store"))
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	ctx, f, caller := t.Context(), fleet.NewDirectory(s, nil), fleet.Caller{TenantID: "tenant"}
	native := signing.Identity{TenantID: caller.TenantID, ServerID: uuid.NewString(), AgentID: uuid.NewString()}
	if err := f.Register(ctx, fleet.Registration{Identity: native, Name: "web-1"}); err != nil {
		t.Fatal(err)
	}
	external := fleet.ExternalServer(caller.TenantID, fleet.OpAMP, native.ServerID)
	if err := f.RegisterExternal(ctx, external, fleet.ExternalAgent{Protocol: fleet.OpAMP, Description: fleet.Description{Name: "web-1", InstanceID: native.AgentID}}); err != nil {
		t.Fatal(err)
	}
	for _, name := range []string{"web-1", native.AgentID, native.ServerID} {
		if a, err := f.Get(ctx, caller, name); err != nil || a.GetProtocol() != fleet.Native {
			t.Errorf("%s is %v: %v", name, a, err)
		}
	}
	presence := fleet.NewPresence(fleet.PresenceConfig{Store: s, Cluster: cluster.New(cluster.Config{Store: s})})
	if _, err := presence.ConnectExternal(ctx, fleet.ExternalConnection{Server: fleet.Server{TenantID: native.TenantID, ID: native.ServerID}}); !fault.Is(err, fault.NotFound) {
		t.Errorf("a visit in the native agent's name gave %v", err)
	}

	claim, err := presence.ConnectExternal(ctx, fleet.ExternalConnection{Server: external})
	if err == nil {
		err = claim.Describe(ctx, fleet.Description{Name: "--my host/\xff" + strings.Repeat("é", wirelimit.NameBytes)})
	}
	if err != nil {
		t.Fatal(err)
	}
	name := claim.Agent().GetName()
	if a, err := f.Get(ctx, caller, name); err != nil || a.GetServerId() != external.ID || !strings.HasPrefix(name, "my-host-") {
		t.Errorf("its new name %q finds %v: %v", name, a, err)
	}
}
