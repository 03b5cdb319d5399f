// Package engine takes one job from enqueue to result. The rules are in lifecycle;
// this package stores their effects and delivers them.
//
// A change of state and its audit event are one commit, and nothing is sent to an
// agent or a caller before that commit is durable. Any gateway may change any
// job, but only the one whose claim on the agent is current dispatches.
//
// This package is not a public API, and carries no promise.
package engine

import (
	"context"
	"crypto"
	"log/slog"
	"sync"
	"time"

	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/metric/noop"
	"go.opentelemetry.io/otel/trace"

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

// Keys is what jobs need of the gateway's credentials.
type Keys interface {
	CommandKey() crypto.Signer
	// Refresh makes sure that an order of ours bears the active key's signature.
	Refresh(*agentv1.SignedOrder) (*agentv1.SignedOrder, error)
	MAC(purpose string, data []byte) []byte
	Encrypt(plain, context []byte) []byte
	Decrypt(sealed, context []byte) ([]byte, error)
}

// Config is what a Service needs. Store, Fleet and Keys are required.
type Config struct {
	Store   store.Store
	Fleet   *fleet.Directory
	Cluster *cluster.Cluster
	Access  *access.Service
	// Heartbeat is the interval that agents are given.
	Heartbeat time.Duration
	Keys      Keys
	Tracing   *telemetry.Tracing
	Meter     metric.Meter
	Logger    *slog.Logger
	// OutputRetention and JobRetention count from a job's end. A job's
	// idempotency key lasts as long as the job.
	OutputRetention, JobRetention time.Duration
}

// Service is safe for concurrent use.
type Service struct {
	Config
	rules   lifecycle.Rules
	tracer  trace.Tracer
	metrics *metrics
	// followers holds jobs whose predecessor has just ended. When it is full they
	// are left to their timers.
	followers chan string

	mu      sync.Mutex // guards servers, and what each says so of
	servers map[fleet.Server]*server
}

// New returns a Service. Timeouts, expiry and retention work only while Run runs.
func New(c Config) (*Service, error) {
	if c.Cluster == nil {
		c.Cluster = cluster.New(cluster.Config{Store: c.Store})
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
	s := &Service{
		Config: c, tracer: c.Tracing.Provider().Tracer("github.com/yakgate/yakgate/jobs/engine"),
		rules: lifecycle.Rules{
			Grace:           max(3*c.Heartbeat, 5*time.Second),
			OutputRetention: c.OutputRetention, JobRetention: c.JobRetention,
		},
		followers: make(chan string, 4096), servers: map[fleet.Server]*server{},
	}
	var err error
	s.metrics, err = s.newMetrics()
	return s, err
}

// Run does the work that no request starts, until ctx ends.
func (s *Service) Run(ctx context.Context) error {
	var wg sync.WaitGroup
	wg.Go(func() { s.sweepLoop(ctx) })
	wg.Go(func() { s.tidyLoop(ctx) })
	wg.Go(func() { s.followLoop(ctx) })
	wg.Wait()
	return nil
}

// Caller is a principal as the fleet sees it.
func Caller(p access.Principal) fleet.Caller {
	c := fleet.Caller{TenantID: p.TenantID, Actor: p.Actor()}
	if p.Restricted() {
		c.MaySee = p.MaySee
	}
	return c
}
