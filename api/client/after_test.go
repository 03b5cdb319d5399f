package client_test

import (
	"crypto/ed25519"
	"testing"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing"
)

func TestASignedOrderHoldsTheWholeIDOfTheJobThatItComesAfter(t *testing.T) {
	c := mustConnect()
	defer c.Close()
	public, key, _ := ed25519.GenerateKey(nil)
	first := must(c.Run(t.Context(), &apiv1.EnqueueJobRequest{ServerId: "dev-1", Type: "PING"}))
	signed := must(c.Sign(t.Context(), key, &apiv1.EnqueueJobRequest{ServerId: "dev-1", Type: "PING", After: first.GetId()[:8]}))
	if after := must(signing.OpenOrder(signed.GetOrder(), public)).GetAfter(); after != first.GetId() || signed.GetAfter() != after {
		t.Errorf("the order comes after %q, and the request after %q", after, signed.GetAfter())
	}
}
