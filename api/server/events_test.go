package server

import (
	"context"
	"errors"
	"path/filepath"
	"testing"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/selector"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

func TestAKeyWithASelectorMissesNoEventWhenItsAgentCannotBeRead(t *testing.T) {
	log, err1 := boltstore.Open(filepath.Join(t.TempDir(), "log"))
	agents, err2 := boltstore.Open(filepath.Join(t.TempDir(), "agents"))
	prod, err3 := selector.Parse("env=prod")
	if err := errors.Join(err1, err2, err3); err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	if err := errors.Join(agents.Close(), store.Update(t.Context(), log, 0, func(tx *store.Txn) error {
		audit.Append(tx, &apiv1.Event{Type: audit.JobEnqueued, TenantId: "acme", ServerId: "web"})
		return nil
	})); err != nil {
		t.Fatal(err)
	}
	ctx := context.WithValue(t.Context(), callKey{}, &call{by: access.Principal{TenantID: "acme", Selector: prod}})
	service := eventService{events: audit.NewReader(log), fleet: fleet.NewDirectory(agents, nil)}
	if page, err := service.ListEvents(ctx, new(apiv1.ListEventsRequest)); !fault.IsRetryable(err) {
		t.Errorf("got %v, %v; want an error that the caller retries", page, err)
	}
}
