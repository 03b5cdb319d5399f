package client_test

import (
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

func TestACreateWhoseReplyIsLostIsRepeatedWithOneRandomKey(t *testing.T) {
	f := startFlaky(t, loseFirstReply)
	f.honoursKeys.Store(true)
	req := new(apiv1.CreateTokenRequest)
	_, err := connect(t, f.profile).Tokens.CreateToken(t.Context(), req)
	_, keys, _ := f.seen()
	if err != nil || len(keys) != 2 || keys[0] == "" || keys[0] != keys[1] || req.GetIdempotencyKey() != "" {
		t.Errorf("the keys are %q, and the caller's request is %v: %v", keys, req, err)
	}
}

func TestAKeyIsNotSentToAGatewayThatWouldIgnoreIt(t *testing.T) {
	f := startFlaky(t, loseFirstReply)
	_, err := connect(t, f.profile).Tokens.CreateToken(t.Context(), &apiv1.CreateTokenRequest{IdempotencyKey: "k"})
	if calls, _, _ := f.seen(); len(calls) > 0 || failure(t, err).Code != fault.UnsupportedVersion {
		t.Errorf("%d calls gave %v", len(calls), err)
	}
}

func TestAnInterruptedCreateIsNotCalledSafeToRepeat(t *testing.T) {
	f := startFlaky(t, func(*flaky, int) error {
		return fault.New(fault.OutcomeUnknown, "it was interrupted").With("first_call", "interrupted")
	})
	f.honoursKeys.Store(true)
	_, err := connect(t, f.profile).Tokens.CreateToken(t.Context(), new(apiv1.CreateTokenRequest))
	if e := failure(t, err); e.Retryable || strings.Contains(e.Message, "safe to repeat") {
		t.Error(e)
	}
}

func TestACreateWithARandomKeyIsNotRetryableOnceItMayHaveActed(t *testing.T) {
	f := startFlaky(t, func(*flaky, int) error { return fault.Retry(fault.Timeout, "the store is slow") })
	f.honoursKeys.Store(true)
	tokens := connect(t, f.profile, client.WithRetry(time.Millisecond)).Tokens
	// A caller who repeated this request would get another random key, and so another token.
	_, err := tokens.CreateToken(t.Context(), new(apiv1.CreateTokenRequest))
	if e := failure(t, err); e.Code != fault.OutcomeUnknown || e.Retryable || e.Details[client.KeyDetail] == "" {
		t.Errorf("without a key: %v", e.Proto())
	}
	_, err = tokens.CreateToken(t.Context(), &apiv1.CreateTokenRequest{IdempotencyKey: "k"})
	if e := failure(t, err); !e.Retryable {
		t.Errorf("with a key: %v", e.Proto())
	}
}
