package opamp

import (
	"cmp"
	"context"
	"math/big"

	"github.com/open-telemetry/opamp-go/protobufs"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/redact"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Agent shows what an agent has reported.
func (s *Server) Agent(ctx context.Context, p access.Principal, name string) (*apiv1.OpampAgent, error) {
	return s.operate(ctx, p, name, func(*store.Txn, *record, *apiv1.Agent) error { return nil })
}

// Rotate makes the gateway offer an agent a new certificate.
func (s *Server) Rotate(ctx context.Context, p access.Principal, name string) (*apiv1.OpampAgent, error) {
	return s.operate(ctx, p, name, func(tx *store.Txn, r *record, a *apiv1.Agent) error {
		if !r.can(acceptsOpAMPSettings) {
			return fault.New(fault.CapabilityMissing, "%s cannot be offered a certificate; "+
				"turn on accepts_opamp_connection_settings in its own configuration", a.GetName())
		}
		r.RotateCertificate(tx, p.Actor())
		fleet.NotifyExternal(tx, a)
		return nil
	})
}

// operate applies a change to an agent's record, and returns the record as the caller may see it.
func (s *Server) operate(ctx context.Context, p access.Principal, name string, change func(*store.Txn, *record, *apiv1.Agent) error) (*apiv1.OpampAgent, error) {
	found, err := s.config.Fleet.Resolve(ctx, engine.Caller(p), name)
	if err != nil {
		return nil, err
	}
	a := found.GetAgent()
	if a.GetProtocol() != fleet.OpAMP {
		return nil, remedy.AgentNotOpAMP.Of(fault.New(fault.WrongState, "%s is not an OpAMP agent", a.GetName()))
	}
	id := fleet.Server{TenantID: a.GetTenantId(), ID: a.GetServerId()}
	shown := &apiv1.OpampAgent{ServerId: a.GetServerId(), Name: a.GetName()}
	components := new(protobufs.AvailableComponents)
	r, err := s.update(ctx, id, func(tx *store.Txn, r *record) error {
		inbox, err := s.loadInbox(ctx, tx, id)
		if err != nil {
			return err
		}
		shown.CustomMessages = inbox.GetMessages()
		if _, err := tx.Load(ctx, componentsKey(id), components); err != nil {
			return err
		}
		return change(tx, r, a)
	})
	if err != nil {
		return nil, err
	}
	switch {
	case p.OwnOutputOnly: // the agent may be answering another key's job, or quoting its configuration
		for _, m := range shown.GetCustomMessages() {
			m.Data = []byte(access.Withheld)
		}
		hideErrors(r.state, access.Withhold)
	case p.Role < apiv1.Role_ROLE_OPERATOR:
		for _, m := range shown.GetCustomMessages() {
			m.Data = nil
		}
		hideErrors(r.state, redact.Text)
	}
	if len(components.GetComponents()) > 0 {
		r.state.AvailableComponents = components
	}
	shown.TokenId = r.GetTokenId()
	shown.CertificateSerial = serialText(r.GetSerial())
	shown.OfferedSerial = serialText(r.GetCertificate().GetSerial())
	shown.Reported = new(structpb.Struct)
	text, err := protojson.MarshalOptions{UseProtoNames: true}.Marshal(r.state)
	return shown, cmp.Or(err, shown.Reported.UnmarshalJSON(text))
}

// hideErrors applies hide to the agent's error messages, which often quote its configuration.
func hideErrors(state *protobufs.AgentToServer, hide func(string) string) {
	if status := state.GetRemoteConfigStatus(); status != nil {
		status.ErrorMessage = hide(status.GetErrorMessage())
	}
	if status := state.GetConnectionSettingsStatus(); status != nil {
		status.ErrorMessage = hide(status.GetErrorMessage())
	}
	hideInHealth(state.GetHealth(), hide)
}

func hideInHealth(health *protobufs.ComponentHealth, hide func(string) string) {
	if health != nil {
		health.LastError = hide(health.GetLastError())
	}
	for _, component := range health.GetComponentHealthMap() {
		hideInHealth(component, hide)
	}
}

func serialText(serial []byte) string {
	if serial == nil {
		return ""
	}
	return new(big.Int).SetBytes(serial).Text(16)
}
