package webhook

import (
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/accesstest"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestAWebhookIsDeletedByAPrefixOfItsID(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	// The service is not running, so nothing is posted.
	id := expect.Must(r.CreateWebhook(ctx, r.admin, &apiv1.CreateWebhookRequest{Url: "http://127.0.0.1/"})).GetWebhook().GetId()
	byPrefix := &apiv1.DeleteWebhookRequest{Id: id[:4]}
	expect.Fault(t, expect.Err(r.DeleteWebhook(ctx, accesstest.Owner("other"), byPrefix)), fault.NotFound, id[:4])
	expect.Fault(t, expect.Err(r.DeleteWebhook(ctx, r.admin, &apiv1.DeleteWebhookRequest{Id: id[:3]})), fault.NotFound, id[:3])
	if deleted := expect.Must(r.DeleteWebhook(ctx, r.admin, byPrefix)); deleted.GetId() != id {
		t.Errorf("it deleted %v", deleted)
	}
}
