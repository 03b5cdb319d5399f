package agent_test

import (
	"bytes"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"os"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/enrollment"
	"github.com/yakgate/yakgate/internal/base/signature"
	"github.com/yakgate/yakgate/jobs"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/frames"
)

// vector is one example of docs/protocol-vectors.json.
type vector map[string]string

func (v vector) bytes(name string) []byte { return must(hex.DecodeString(v[name])) }

func TestThePublishedVectorsAreWhatTheSigningPackageDoes(t *testing.T) {
	t.Parallel()
	var v map[string]vector
	check(t, json.Unmarshal(must(os.ReadFile("../docs/protocol-vectors.json")), &v))
	want := func(section, name string, got []byte) {
		t.Helper()
		if len(got) == 0 || !bytes.Equal(got, v[section].bytes(name)) {
			t.Errorf("%s.%s should be %x", section, name, got)
		}
	}
	agentKey, commandKey := ed25519.NewKeyFromSeed(v["keys"].bytes("identity_seed_hex")), ed25519.NewKeyFromSeed(v["keys"].bytes("command_seed_hex"))
	want("keys", "identity_public_hex", signing.PublicKey(agentKey))
	want("keys", "command_public_hex", signing.PublicKey(commandKey))

	job := v["job_id"]
	if got := jobs.ID(job["tenant_id"], job["server_id"], job["idempotency_key"]); got != job["job_id"] {
		t.Errorf("the job ID should be %s", got)
	}
	want("secrets", "hash_hex", signing.SecretsHash(&agentv1.Secrets{Salt: v["secrets"].bytes("salt_hex"), ArgsJson: v["secrets"]["args_json"]}))
	if got := must(commandspec.Canonical([]byte(v["canonical_args"]["given"]))); string(got) != v["canonical_args"]["canonical"] {
		t.Errorf("the canonical args should be %s", got)
	}
	proof := must(frames.Prove(agentKey, v["key_proof"].bytes("csr_hex"), must(time.Parse(time.RFC3339, v["key_proof"]["timestamp"]))))
	want("key_proof", "signature_hex", proof.GetSignature())

	signed := must(signature.Countersign(commandKey, &agentv1.SignedOrder{Order: v["order"].bytes("order_hex")}))
	want("order", "covered_hex", signature.Covered("order", signed.GetOrder()))
	want("order", "signature_hex", signed.GetSignatures()[0].GetSignature())
	if o := must(signing.OpenOrder(signed, signing.PublicKey(commandKey))); o.GetJobId() != job["job_id"] {
		t.Errorf("the order is %v", o)
	}

	for section, frame := range map[string]struct {
		kind agentv1.EventType
		key  ed25519.PrivateKey
		into frames.Message
	}{
		"heartbeat_frame": {agentv1.EventType_AGENT_HEARTBEAT, agentKey, new(agentv1.AgentHeartbeat)},
		"request_frame":   {agentv1.EventType_COMMAND_REQUEST, commandKey, new(agentv1.CommandRequest)},
	} {
		f, unsigned := &agentv1.Frame{Type: frame.kind, Message: v[section].bytes("message_hex")}, v[section].bytes("unsigned_hex")
		check(t, frames.Verify(f, frame.into, signing.PublicKey(frame.key)))
		signature := must(signature.Sign(frame.key, v[section]["kind"], unsigned))
		want(section, "signature_hex", signature)
		want(section, "message_hex", slices.Concat(unsigned, []byte{0x0a, 0x42, 0x3a, 0x40}, signature))
		want(section, "frame_hex", must(proto.Marshal(f)))
	}

	root := must(x509.ParseCertificate(v["trust_bundle"].bytes("root_der_hex")))
	bundle := must(signing.OpenBundle(&agentv1.SignedBundle{Bundle: v["trust_bundle"].bytes("bundle_hex"), Signature: v["trust_bundle"].bytes("signature_hex")}, root))
	want("keys", "command_public_hex", bundle.GetCommandKeys()[0])
	token, pin := must(enrollment.ParseToken(v["token"]["text"])), signing.PinOf(root)
	want("token", "pin_hex", pin[:])
	want("token", "pin_hex", token.Pin[:])
	want("token", "secret_hex", token.Secret[:])
}
