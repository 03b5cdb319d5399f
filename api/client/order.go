package client

import (
	"bytes"
	"cmp"
	"context"
	"crypto"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"strings"
	"time"

	"github.com/google/uuid"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/idprefix"
	"github.com/yakgate/yakgate/internal/base/textfile"
	"github.com/yakgate/yakgate/jobs"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
)

// These are the API's defaults. The client writes them into each order, because an order must state everything that
// the agent may do.
const (
	defaultTimeoutSec = 300
	defaultExpiresSec = 24 * 60 * 60
)

// LoadOrderKey reads an Ed25519 private key in PEM, as `yakgate key order` and
// `openssl genpkey -algorithm ed25519` write it.
func LoadOrderKey(path string) (ed25519.PrivateKey, error) {
	text, err := textfile.Read(path, textfile.SettingsFileBytes)
	if err != nil {
		return nil, err
	}
	if block, _ := pem.Decode(text); block != nil {
		parsed, _ := x509.ParsePKCS8PrivateKey(block.Bytes) // nil on failure
		if key, ok := parsed.(ed25519.PrivateKey); ok {
			return key, nil
		}
	}
	return nil, fault.New(fault.InvalidArgs, "%s is not an unencrypted Ed25519 private key in PEM; make one with `yakgate key order`", path)
}

// Spec returns the spec of a command that an agent may have. For a built-in type it returns this client's own spec,
// so that a gateway cannot make the client reveal an arg that should be secret.
func (c *Client) Spec(ctx context.Context, agent, commandType string) (commandspec.Spec, error) {
	commandType = strings.ToUpper(commandType)
	if spec, ok := commandspec.Builtin(commandType); ok {
		return spec, nil
	}
	var known []string
	for spec, err := range All(ctx, c.Fleet.ListCommands, &apiv1.ListCommandsRequest{Name: agent}, (*apiv1.ListCommandsResponse).GetCommands) {
		if err != nil {
			return commandspec.Spec{}, err
		}
		if spec.GetType() == commandType {
			return commandspec.FromProto(spec), nil
		}
		known = append(known, spec.GetType())
	}
	for _, spec := range commandspec.Builtins() {
		known = append(known, spec.Type)
	}
	return commandspec.Spec{}, fault.Field("type", "there is no command %.64q%s", commandType, fault.Suggest(commandType, known))
}

// Sign looks up a request's agent and command, and calls [SignRequest]. Sign trusts the gateway to say which server
// has a name, and which job has the prefix of an ID in After. To trust the gateway less, give whole IDs, or call
// SignRequest with IDs from your own records.
func (c *Client) Sign(ctx context.Context, key crypto.Signer, req *apiv1.EnqueueJobRequest) (*apiv1.EnqueueJobRequest, error) {
	agent, err := c.serverToSignFor(ctx, req.GetServerId())
	if err != nil {
		return nil, err
	}
	if asked, err := uuid.Parse(req.GetServerId()); err == nil && asked.String() != agent.GetServerId() {
		return nil, fault.Field("server_id", "the gateway answered for server %.64q, and not for %s; to sign an order, give the server's ID or its name", agent.GetServerId(), asked)
	}
	spec, err := c.Spec(ctx, agent.GetServerId(), req.GetType())
	if err != nil {
		return nil, err
	}
	if _, isPrefix := idprefix.Parse(req.GetAfter()); isPrefix { // An order holds the whole ID.
		predecessor, err := c.Jobs.GetJob(ctx, &apiv1.GetJobRequest{Id: req.GetAfter()})
		if err != nil {
			return nil, err
		}
		req = clone(req)
		req.After = predecessor.GetId()
	}
	return SignRequest(key, agent.GetTenantId(), agent.GetServerId(), spec, req, time.Now())
}

// serverToSignFor looks up an agent. An ID that no agent has may be that of a server which has a token, and has not
// enrolled yet. The enqueue finds out whether it is.
func (c *Client) serverToSignFor(ctx context.Context, name string) (*apiv1.Agent, error) {
	agent, err := c.Fleet.GetAgent(ctx, &apiv1.GetAgentRequest{Name: name})
	id, notID := uuid.Parse(name)
	if notID != nil || !fault.Is(err, fault.NotFound) {
		return agent, err
	}
	caller, err := c.Access.WhoAmI(ctx, new(apiv1.WhoAmIRequest))
	return &apiv1.Agent{TenantId: caller.GetTenant().GetId(), ServerId: id.String()}, err
}

// SignRequest returns a copy of a request that carries its own signed order for
// one server. It calls no gateway. A request with no key gets a random one.
func SignRequest(key crypto.Signer, tenantID, serverID string, spec commandspec.Spec, req *apiv1.EnqueueJobRequest, now time.Time) (*apiv1.EnqueueJobRequest, error) {
	complete, err := canonicalArgs(req)
	if err != nil {
		return nil, err
	}
	// A secret under a mistyped name would not be redacted.
	if err := spec.Check(complete); err != nil {
		return nil, err
	}
	redacted, _, err := spec.Redact(complete)
	if err != nil {
		return nil, err
	}
	req = copyWithKey(req)
	req.ServerId = serverID
	req.Args, req.ArgsJson = nil, string(complete)
	req.OrderSalt = nil
	order := &agentv1.Order{
		TenantId:             tenantID,
		ServerId:             serverID,
		JobId:                jobs.ID(tenantID, serverID, req.GetIdempotencyKey()),
		Type:                 strings.ToUpper(req.GetType()),
		ArgsJson:             string(redacted),
		TimeoutSec:           cmp.Or(req.GetTimeoutSec(), defaultTimeoutSec),
		IdempotencyKey:       req.GetIdempotencyKey(),
		RequiredCapabilities: req.GetRequiredCapabilities(),
		Lane:                 req.GetLane(),
		After:                strings.ToLower(req.GetAfter()),
		IssuedAt:             timestamppb.New(now),
		ExpiresAt:            timestamppb.New(now.Add(time.Duration(cmp.Or(req.GetExpiresSec(), defaultExpiresSec)) * time.Second)),
	}
	if !bytes.Equal(redacted, complete) {
		salted := signing.NewSecrets(complete)
		order.SecretsHash = signing.SecretsHash(salted)
		req.OrderSalt = salted.GetSalt()
	}
	req.Order, err = signing.SignOrder(key, order)
	if err != nil {
		return nil, fault.From(err)
	}
	return req, nil
}

func canonicalArgs(req *apiv1.EnqueueJobRequest) ([]byte, error) {
	if req.GetArgs() == nil {
		return commandspec.Canonical([]byte(req.GetArgsJson()))
	}
	if req.GetArgsJson() != "" {
		return nil, fault.Field("args_json", "give args or args_json, not both")
	}
	text, err := protojson.Marshal(req.GetArgs())
	if err != nil {
		return nil, fault.Field("args", "%w", err)
	}
	return commandspec.Canonical(text)
}
