// Package client is the Go client of a yakgate gateway.
//
// The client always uses TLS and checks the gateway's certificate. It retries only calls that are safe to repeat,
// and only for a bounded time. Every failure is an [*Error].
//
// A request that makes a token, an API key, a tenant, a webhook, a package or a roll-out gets a random idempotency
// key if it has none, so it is retried too.
package client

import (
	"context"
	"crypto"
	"crypto/ed25519"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/propagation"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/version"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Error is a failure: its Code, a Message for people, whether it is Retryable,
// and Details. Find it with errors.As.
type Error = fault.Error

// Client is a connection to a gateway, safe for concurrent use. Its fields are
// the whole API, with the same credentials, retries and errors as its methods.
type Client struct {
	Jobs     apiv1.JobServiceClient
	Batches  apiv1.BatchServiceClient
	Queries  apiv1.QueryServiceClient
	Rollouts apiv1.RolloutServiceClient
	Fleet    apiv1.FleetServiceClient
	Tokens   apiv1.TokenServiceClient
	Events   apiv1.EventServiceClient
	Access   apiv1.AccessServiceClient
	Admin    apiv1.AdminServiceClient
	Audit    apiv1.AuditServiceClient
	Webhooks apiv1.WebhookServiceClient

	conn      *grpc.ClientConn
	address   string
	apiKey    string
	tenant    string
	retryFor  time.Duration
	resumeFor time.Duration
	orderKey  crypto.Signer
	// keysHonoured says that the gateway is known to honour the idempotency key of every create.
	keysHonoured atomic.Bool
}

// Option changes how a Client works.
type Option func(*Client)

// WithTenant makes an owner key act in another tenant, by its name or ID.
func WithTenant(tenant string) Option { return func(c *Client) { c.tenant = tenant } }

// WithRetry sets how long a call that is safe to repeat is tried again after it
// first fails. The default is 30 s, and 0 means one try.
func WithRetry(d time.Duration) Option { return func(c *Client) { c.retryFor = d } }

// WithResume sets how long a wait or a stream that has begun keeps trying to reconnect during an outage. The
// default is 5 min.
func WithResume(d time.Duration) Option { return func(c *Client) { c.resumeFor = d } }

// WithOrderKey makes Enqueue, Run and StartBatch sign each order with the backend's own
// Ed25519 key. An agent that pins the key runs nothing else.
func WithOrderKey(key crypto.Signer) Option { return func(c *Client) { c.orderKey = key } }

// New returns a client. It connects at the first call.
func New(profile Profile, options ...Option) (*Client, error) {
	profile, config, err := profile.validate()
	if err != nil {
		return nil, err
	}
	c := &Client{address: profile.Address, apiKey: profile.APIKey, retryFor: clientRetry, resumeFor: clientResume}
	for _, option := range options {
		option(c)
	}
	if !isHeaderSafe(c.tenant) {
		return nil, fault.Field("tenant", "%.64q is not a tenant's name or ID", c.tenant)
	}
	if c.orderKey != nil {
		if _, ok := c.orderKey.Public().(ed25519.PublicKey); !ok {
			return nil, fault.Field("order key", "is not an Ed25519 key; make one with `yakgate key order`")
		}
	}
	c.conn, err = grpc.NewClient("dns:///"+c.address,
		grpc.WithTransportCredentials(credentials.NewTLS(config)),
		grpc.WithUserAgent("yakgate/"+version.String()),
		grpc.WithDisableServiceConfig(),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: retryDelay.First, Multiplier: 2, Jitter: 0.2, MaxDelay: retryDelay.Max},
			MinConnectTimeout: wirelimit.Handshake,
		}),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: wirelimit.Keepalive, Timeout: wirelimit.Handshake}),
		// One job can hold its args, its output and its findings, each at its limit.
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(8*wirelimit.RequestBytes)),
		grpc.WithChainUnaryInterceptor(c.keyCreate, c.call),
		grpc.WithStreamInterceptor(c.openStream))
	if err != nil {
		return nil, fault.Field("address", "%w", err)
	}
	c.Jobs = apiv1.NewJobServiceClient(c.conn)
	c.Rollouts = apiv1.NewRolloutServiceClient(c.conn)
	c.Batches = apiv1.NewBatchServiceClient(c.conn)
	c.Queries = apiv1.NewQueryServiceClient(c.conn)
	c.Fleet = apiv1.NewFleetServiceClient(c.conn)
	c.Tokens = apiv1.NewTokenServiceClient(c.conn)
	c.Events = apiv1.NewEventServiceClient(c.conn)
	c.Access = apiv1.NewAccessServiceClient(c.conn)
	c.Admin = apiv1.NewAdminServiceClient(c.conn)
	c.Audit = apiv1.NewAuditServiceClient(c.conn)
	c.Webhooks = apiv1.NewWebhookServiceClient(c.conn)
	return c, nil
}

// Conn returns the connection. Use it to make a generated client for a service that Client has no field for.
func (c *Client) Conn() grpc.ClientConnInterface { return c.conn }

// Close ends the connection and every call on it. It does not stop any job.
func (c *Client) Close() error { return c.conn.Close() }

// outgoing adds the API key, the tenant and the trace context to a call's metadata.
func (c *Client) outgoing(ctx context.Context) context.Context {
	md, ok := metadata.FromOutgoingContext(ctx)
	if !ok {
		md = metadata.MD{}
	}
	md.Set("authorization", "Bearer "+c.apiKey)
	if c.tenant != "" {
		md.Set("yakgate-tenant", c.tenant)
	}
	trace := propagation.MapCarrier{}
	propagation.TraceContext{}.Inject(ctx, trace)
	for key, value := range trace {
		md.Set(key, value)
	}
	return metadata.NewOutgoingContext(ctx, md)
}
