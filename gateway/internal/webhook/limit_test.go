package webhook

import (
	"testing"

	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
	"github.com/yakgate/yakgate/test/testbed/racetest"
)

func TestTwoGatewaysCannotBothAddTheLastWebhook(t *testing.T) {
	r := newRig(t)
	req := &apiv1.CreateWebhookRequest{Url: receive(t, nil).URL}
	for range Webhooks - 1 {
		r.create(req.GetUrl())
	}
	racetest.ForLastPlace(t, r.config.Store, func(_ int, db store.Store) error {
		config := r.config
		config.Store = db
		return expect.Err(New(config).CreateWebhook(t.Context(), r.admin, req))
	})
}
