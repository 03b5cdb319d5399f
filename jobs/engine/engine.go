// Package engine takes each job from its enqueue to its result. The rules are in package
// lifecycle. This package stores their effects, and delivers them to agents and callers.
//
// A change of state and its audit event are one commit. Nothing is sent to an agent or a caller
// before that commit is durable. Any gateway may change any job, but only the gateway whose claim
// on the agent is current dispatches jobs.
//
// The parts are:
//   - Service, which takes the calls that change jobs, and Reader, which takes those that do not;
//   - Link, which joins an agent's connection to its server's jobs;
//   - serverQueue, which runs one server's transactions in order, and txn, which is one of them;
//   - sweeper, which acts on timeouts, expiry and retention;
//   - Outbox, which tells a job's owner that the job has ended.
//
// This package is not a public API, and carries no promise.
package engine

import (
	"context"
	"crypto"
	"log/slog"
	"time"

	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/metric/noop"
	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/telemetry"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Defaults of a request, and of the gateway's settings.
const (
	DefaultTimeout         = 5 * time.Minute
	DefaultExpiry          = 24 * time.Hour
	DefaultOutputRetention = 24 * time.Hour
	DefaultJobRetention    = 7 * 24 * time.Hour
)

// Keys is the part of the gateway's credentials that jobs need.
type Keys interface {
	CommandKey() crypto.Signer
	// SignWithActiveKey returns an order that the gateway signed earlier, with the active key's signature.
	SignWithActiveKey(*agentv1.SignedOrder) (*agentv1.SignedOrder, error)
	MAC(purpose string, data []byte) []byte
	// MatchesDigest reports whether MAC gave a digest, in this generation of the credentials or in another.
	MatchesDigest(purpose string, data, digest []byte) bool
	Encrypt(plain, context []byte) []byte
	Decrypt(sealed, context []byte) ([]byte, error)
}

// Config is what a Service needs. Store, Fleet and Keys are required.
type Config struct {
	Store   store.Store
	Fleet   *fleet.Directory
	Cluster *cluster.Cluster
	// Access charges each enqueue to its tenant's rate. Without it there is no rate limit.
	Access *access.Service
	// Tokens lets jobs wait for a server that has not enrolled. Without it they are refused.
	Tokens Tokens
	// Heartbeat is the interval at which agents are told to send heartbeats.
	Heartbeat time.Duration
	Keys      Keys
	Tracing   *telemetry.Tracing
	Meter     metric.Meter
	Logger    *slog.Logger
	// OutputRetention and JobRetention count from a job's end. A job's
	// idempotency key lasts as long as the job.
	OutputRetention, JobRetention time.Duration
}

// Service enqueues and changes jobs. It is safe for concurrent use.
type Service struct {
	Config
	*Reader
	queues   *queueSet
	sweeper  *sweeper
	observer *observer
}

// New returns a Service. Timeouts, expiry and retention work only while Run runs.
func New(c Config) (*Service, error) {
	if c.Cluster == nil {
		c.Cluster = cluster.New(cluster.Config{Store: c.Store})
	}
	if c.Tokens == nil {
		c.Tokens = noTokens{}
	}
	if c.Heartbeat == 0 {
		c.Heartbeat = fleet.DefaultHeartbeat
	}
	if c.Tracing == nil {
		c.Tracing = telemetry.Disabled()
	}
	if c.Meter == nil {
		c.Meter = noop.Meter{}
	}
	if c.Logger == nil {
		c.Logger = slog.New(slog.DiscardHandler)
	}
	if c.OutputRetention == 0 {
		c.OutputRetention = DefaultOutputRetention
	}
	if c.JobRetention == 0 {
		c.JobRetention = DefaultJobRetention
	}
	observer, err := newObserver(c)
	if err != nil {
		return nil, err
	}
	env := &txnEnv{
		store: c.Store,
		rules: lifecycle.Rules{
			Grace:           max(3*c.Heartbeat, 5*time.Second),
			OutputRetention: c.OutputRetention, JobRetention: c.JobRetention,
		},
		orders:    orderSigner{keys: c.Keys, maxExpiry: c.JobRetention},
		observer:  observer,
		followers: make(chan string, followerBacklog),
	}
	queues := &queueSet{env: env, byServer: map[fleet.Server]*serverQueue{}}
	sweeper := &sweeper{store: c.Store, queues: queues, tokens: c.Tokens}
	return &Service{
		Config:   c,
		Reader:   &Reader{store: c.Store, fleet: c.Fleet, queues: queues, upgrade: &upgrade{sweeper: sweeper}},
		queues:   queues,
		sweeper:  sweeper,
		observer: observer,
	}, nil
}

// Run does the background work until ctx ends.
func (s *Service) Run(ctx context.Context) error {
	group, ctx := errgroup.WithContext(store.WithReserve(ctx)) // The sweeper is what makes room in a full store.
	for _, w := range []cluster.Worker{
		{Name: "job-sweeper", Interval: min(s.Heartbeat, time.Second), Round: s.sweeper.round},
		{Name: "job-upgrade", Interval: upgradeInterval, Round: s.upgrade.round},
		{Name: "job-retention", Interval: time.Hour, Round: s.sweeper.reschedule},
		{Name: "job-certificates", Interval: time.Hour, Round: s.sweeper.pruneCertificates},
		{Name: "job-queues", Interval: idleInterval, AllPartitions: true, Round: s.queues.maintain},
	} {
		group.Go(func() error { return s.Cluster.RunWorker(ctx, w) })
	}
	group.Go(func() error {
		s.wakeFollowers(ctx)
		return nil
	})
	return group.Wait()
}

// Caller converts a principal to the form that package fleet takes.
func Caller(p access.Principal) fleet.Caller {
	c := fleet.Caller{TenantID: p.TenantID, Actor: p.Actor()}
	if p.Restricted() {
		c.MaySee = p.MaySee
	}
	return c
}
