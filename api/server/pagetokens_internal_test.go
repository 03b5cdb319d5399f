package server

import (
	"context"
	"testing"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func newPageTokens(t testing.TB) pageTokens {
	dir := t.TempDir()
	expect.Must(keyring.Init(dir))
	return pageTokens{expect.Must(keyring.Open(dir, nil))}
}

func inTenant(ctx context.Context, tenantID string) context.Context {
	return context.WithValue(ctx, callKey{}, &call{by: access.Principal{TenantID: tenantID}})
}

func TestABatchsTokenContinuesOnlyItsTargetsInItsTenant(t *testing.T) {
	tokens, ctx := newPageTokens(t), inTenant(t.Context(), "ours")
	batch := &apiv1.Batch{NextPageToken: "1000"}
	tokens.encrypt(ctx, batch)
	token := batch.GetNextPageToken()
	req := &apiv1.ListBatchTargetsRequest{PageToken: token}
	expect.Fault(t, tokens.decrypt(inTenant(t.Context(), "theirs"), req), fault.InvalidArgs, "page_token")
	expect.Fault(t, tokens.decrypt(ctx, &apiv1.ListKeysRequest{PageToken: token}), fault.InvalidArgs, "page_token")
	if err := tokens.decrypt(ctx, req); err != nil || req.GetPageToken() != "1000" {
		t.Errorf("got %v, %v", req, err)
	}
}

func FuzzPageToken(f *testing.F) {
	tokens := newPageTokens(f)
	f.Add("AQ")
	f.Add("_w")
	f.Fuzz(func(t *testing.T, text string) {
		ctx := inTenant(t.Context(), "ours")
		if err := tokens.decrypt(ctx, &apiv1.ListJobsRequest{PageToken: text}); text != "" {
			expect.Fault(t, err, fault.InvalidArgs, "page_token")
		}
		page := &apiv1.ListJobsResponse{NextPageToken: text}
		tokens.encrypt(ctx, page)
		req := &apiv1.ListJobsRequest{PageToken: page.GetNextPageToken()}
		if err := tokens.decrypt(ctx, req); err != nil || req.GetPageToken() != text {
			t.Errorf("%q came back as %q, %v", text, req.GetPageToken(), err)
		}
	})
}
