package client_test

import (
	"bytes"
	"crypto/ed25519"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/jobs"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
)

func TestASignedOrderBindsItsSecretsWithoutHoldingThem(t *testing.T) {
	public, key, _ := ed25519.GenerateKey(nil)
	shell, now := commandspec.MustBuiltin(commandspec.Shell), time.Now()
	req, err := client.SignRequest(key, "tenant", "server", shell, &apiv1.EnqueueJobRequest{
		Type: "SHELL", ArgsJson: `{"stdin": "hunter2", "command": "cat"}`, Lane: "db", ExpiresSec: 60,
	}, now)
	if err != nil {
		t.Fatal(err)
	}
	order, err := signing.OpenOrder(req.GetOrder(), public)
	if err != nil {
		t.Fatal(err)
	}
	hash := signing.SecretsHash(&agentv1.Secrets{Salt: req.GetOrderSalt(), ArgsJson: `{"command":"cat","stdin":"hunter2"}`})
	if bytes.Contains(req.GetOrder().GetOrder(), []byte("hunter2")) || hash == nil || !bytes.Equal(order.GetSecretsHash(), hash) {
		t.Errorf("the secret is shown or not bound: %v", order)
	}
	if order.GetJobId() != jobs.ID("tenant", "server", req.GetIdempotencyKey()) || order.GetTimeoutSec() != 300 ||
		order.GetLane() != "db" || !order.GetExpiresAt().AsTime().Equal(now.Add(time.Minute)) {
		t.Errorf("the order does not say what the request does: %v", order)
	}

	_, err = client.SignRequest(key, "tenant", "server", shell, &apiv1.EnqueueJobRequest{Type: "SHELL", ArgsJson: `{"command": "cat", "stdn": "hunter2"}`}, now)
	if err == nil || !strings.Contains(err.Error(), "stdn") {
		t.Errorf("a secret under a mistyped name was signed in the clear: %v", err)
	}
}
