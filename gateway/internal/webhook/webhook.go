// Package webhook posts a tenant's events to its URLs.
//
// Each webhook has a cursor in the event log. The cursor passes an event only after the receiver
// has accepted it, so events arrive in order, at least once. Each webhook has its own goroutine
// and connections, so a dead receiver delays no other webhook.
//
// A webhook with nothing to deliver makes no call of the store. It gets its events from the gateway's
// log tailer, and its cursor is stored in a checkpoint that all webhooks of its partition share.
package webhook

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/base64"
	"log/slog"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"github.com/google/uuid"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
)

const (
	format = 1
	// A tenant's webhooks are in its partition, at recordPrefix + TENANT/ID.
	recordPrefix = "webhook/"
	// Each creation rewrites countPrefix + TENANT, so that concurrent creations conflict and
	// cannot exceed the limit together.
	countPrefix = "webhook-count/"
	// Each creation and deletion rewrites changedKey, so one small read shows whether a partition's
	// webhooks have changed.
	changedKey = "webhook-changed"
	// checkpointKey holds a partition's recordv1.WebhookCheckpoint.
	checkpointKey = "webhook-checkpoint"
	// changedTopic is hinted when a webhook is created or deleted.
	changedTopic = "webhooks"
	secretPrefix = "whsec_"
	keyBytes     = 32
)

// Config is what a Service needs.
type Config struct {
	Store  store.Store
	Keys   *keyring.Keyring
	Reader *audit.Reader
	Tailer *audit.Tailer
	// Withhold replaces the details of events that a principal may not see.
	Withhold func(context.Context, access.Principal, []*apiv1.Event) error
	// AllowNetworks lists networks where a receiver may have a private address, and may use plain HTTP.
	AllowNetworks []netip.Prefix
	Cluster       *cluster.Cluster
	Logger        *slog.Logger
}

// Service manages webhooks, and delivers to them while it runs.
type Service struct {
	config Config
	// retry is the wait after a receiver has failed.
	retry backoff.Policy
	// rescanInterval is how soon a created or deleted webhook takes effect if its hint was lost.
	rescanInterval time.Duration
}

// New returns a Service that is safe for concurrent use.
func New(c Config) *Service {
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	return &Service{
		config:         c,
		retry:          backoff.Policy{First: time.Second, Max: WebhookBackoff, Jitter: 0.25},
		rescanInterval: audit.EventPoll,
	}
}

func prefixOf(tenantID string) string { return recordPrefix + tenantID + "/" }

// requireWholeTenant refuses a key that has a selector. A webhook would show that key the
// events of agents outside its selector.
func requireWholeTenant(p access.Principal) error {
	if p.Restricted() {
		return fault.New(fault.Forbidden,
			"webhooks cover the whole tenant, and the API key %q reaches only some agents; use a key with no selector",
			p.Name)
	}
	return nil
}

// CreateWebhook starts a webhook at the present end of the log.
func (s *Service) CreateWebhook(ctx context.Context, p access.Principal, req *apiv1.CreateWebhookRequest) (*apiv1.CreateWebhookResponse, error) {
	if err := requireWholeTenant(p); err != nil {
		return nil, err
	}
	target, err := parseTarget(req.GetUrl(), s.config.AllowNetworks)
	if err != nil {
		return nil, err
	}
	types, err := audit.ParseTypes(req.GetTypes())
	if err != nil {
		return nil, err
	}
	cursor, err := s.config.Reader.Now(ctx)
	if err != nil {
		return nil, err
	}
	// The URL that is shown leaves out the password and the query, which may be secret.
	shown := url.URL{Scheme: target.Scheme, Host: target.Host, Path: target.Path, RawPath: target.RawPath}
	w := &apiv1.Webhook{
		Id: uuid.NewString(), TenantId: p.TenantID, Url: shown.String(), Types: types, Cursor: cursor,
		CreatedBy: p.Actor(), CreatedAt: timestamppb.Now(), State: active, OwnOutputOnly: p.OwnOutputOnly,
	}
	key := prefixOf(p.TenantID) + w.Id
	signingKey := make([]byte, keyBytes)
	_, _ = rand.Read(signingKey) // never fails
	record := &recordv1.Webhook{
		Format: format, Webhook: w, CursorTime: w.CreatedAt,
		SealedUrl: s.config.Keys.Encrypt([]byte(target.String()), []byte(key)),
		SealedKey: s.config.Keys.Encrypt(signingKey, []byte(key)),
	}
	err = store.Update(ctx, s.config.Store, store.PartitionOf(p.TenantID), func(tx *store.Txn) error {
		if err := tx.Fetch(ctx, countPrefix+p.TenantID); err != nil {
			return err
		}
		existing, err := tx.Scan(ctx, store.Range{Prefix: prefixOf(p.TenantID), Limit: Webhooks})
		if err != nil {
			return err
		}
		if len(existing) == Webhooks {
			return fault.New(fault.LimitExceeded, "the tenant has %d webhooks, which is the most; delete one first", Webhooks)
		}
		tx.Put(countPrefix+p.TenantID, nil)
		// The event has only the URL's host, because some receivers keep a secret in the path.
		recordChange(tx, p, audit.WebhookCreated, map[string]string{
			"webhook_id": w.Id, "host": target.Host, "types": strings.Join(w.Types, ","),
		})
		return macrecord.Save(s.config.Keys, tx, key, record)
	})
	if err != nil {
		return nil, err
	}
	return &apiv1.CreateWebhookResponse{Webhook: w, Secret: secretPrefix + base64.StdEncoding.EncodeToString(signingKey)}, nil
}

// ListWebhooks lists a tenant's webhooks, with each one's cursor and last error.
func (s *Service) ListWebhooks(ctx context.Context, p access.Principal, req *apiv1.ListWebhooksRequest) (*apiv1.ListWebhooksResponse, error) {
	if err := requireWholeTenant(p); err != nil {
		return nil, err
	}
	all := store.Range{Prefix: prefixOf(p.TenantID)}
	records, next, err := store.Page(ctx, s.config.Store, store.PartitionOf(p.TenantID), all, req.GetPageSize(), req.GetPageToken())
	if err != nil {
		return nil, err
	}
	saved, err := s.readCheckpoint(ctx, store.PartitionOf(p.TenantID))
	if err != nil {
		return nil, err
	}
	reply := &apiv1.ListWebhooksResponse{NextPageToken: next}
	for _, record := range records {
		reply.Webhooks = append(reply.Webhooks, s.describe(p, record.Key, record.Value, saved))
	}
	return reply, nil
}

// DeleteWebhook deletes a webhook. Its delivery stops shortly afterwards.
func (s *Service) DeleteWebhook(ctx context.Context, p access.Principal, req *apiv1.DeleteWebhookRequest) (w *apiv1.Webhook, err error) {
	if err := requireWholeTenant(p); err != nil {
		return nil, err
	}
	notFound := fault.New(fault.NotFound, "the tenant has no webhook %.64q; list its webhooks for their IDs", req.GetId())
	everyWebhook := func(store.Record) bool { return true }
	typed, err := access.CompleteID(ctx, s.config.Store, p, "webhook", prefixOf(p.TenantID), req.GetId(), everyWebhook)
	if err != nil {
		return nil, err
	}
	id, err := uuid.Parse(typed)
	if err != nil {
		return nil, notFound
	}
	key := prefixOf(p.TenantID) + id.String()
	saved, err := s.readCheckpoint(ctx, store.PartitionOf(p.TenantID))
	if err != nil {
		return nil, err
	}
	err = store.Update(ctx, s.config.Store, store.PartitionOf(p.TenantID), func(tx *store.Txn) error {
		value, found, err := tx.Get(ctx, key)
		if err != nil {
			return err
		}
		if !found {
			return notFound
		}
		w = s.describe(p, key, value, saved)
		tx.Delete(key)
		recordChange(tx, p, audit.WebhookDeleted, map[string]string{"webhook_id": id.String()})
		return nil
	})
	return w, err
}

// recordChange logs an audit event, and hints the gateway that delivers the tenant's webhooks.
func recordChange(tx *store.Txn, p access.Principal, eventType string, details map[string]string) {
	audit.Append(tx, &apiv1.Event{Type: eventType, TenantId: p.TenantID, Actor: p.Actor(), Details: details})
	tx.Put(changedKey, nil)
	tx.Hint(changedTopic, nil)
}

// describe returns the webhook in a stored record. A record that cannot be decoded is described
// as a disabled webhook, so that it can be found and deleted.
func (s *Service) describe(p access.Principal, key string, value []byte, saved checkpoint) *apiv1.Webhook {
	record, err := s.decode(key, value)
	if err != nil {
		return &apiv1.Webhook{
			Id: strings.ToValidUTF8(strings.TrimPrefix(key, prefixOf(p.TenantID)), "?"), TenantId: p.TenantID,
			State: disabled, LastError: err.Error(),
		}
	}
	saved.apply(record)
	return record.GetWebhook()
}

func (s *Service) decode(key string, value []byte) (*recordv1.Webhook, error) {
	record := new(recordv1.Webhook)
	if err := macrecord.Decode(s.config.Keys, key, value, record); err != nil {
		return nil, err
	}
	if record.GetFormat() > format {
		return nil, fault.New(fault.UnsupportedVersion,
			"the webhook is stored in format %d, and this yakgate reads up to %d; upgrade it", record.GetFormat(), format)
	}
	return record, nil
}
