// Package server serves the gRPC API to backends and operators. It turns each call into a
// call of the domain. Its own rules are who may call what, and how much at once: a method is
// denied unless the table in permissions.go grants it, and the table in costs.go limits each call.
// REST and the console call this server too, so every caller passes the same checks.
//
// This package is not a public API, and carries no promise.
package server

import (
	"context"
	"io"
	"log/slog"
	"sync"

	"buf.build/go/protovalidate"
	"go.opentelemetry.io/contrib/instrumentation/google.golang.org/grpc/otelgrpc"
	"go.opentelemetry.io/contrib/instrumentation/google.golang.org/grpc/otelgrpc/filters"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/metric/noop"
	"go.opentelemetry.io/otel/propagation"
	"golang.org/x/time/rate"
	"google.golang.org/grpc"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/reflection"

	"github.com/yakgate/yakgate/enrollment/issuer"
	"github.com/yakgate/yakgate/enrollment/rotation"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/audit/seal"
	"github.com/yakgate/yakgate/internal/base/grpcdecode"
	"github.com/yakgate/yakgate/internal/base/telemetry"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/fleet/summary"
	"github.com/yakgate/yakgate/internal/rollout"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/jobs/batch"
	"github.com/yakgate/yakgate/jobs/engine"
	"github.com/yakgate/yakgate/jobs/query"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
)

// Config is the domain that the API serves. Every field is required.
type Config struct {
	Store      store.Store
	Access     *access.Service
	Keys       *keyring.Keyring
	Enrollment *issuer.Service
	Rotator    *rotation.Rotator
	Fleet      *fleet.Directory
	Cluster    *cluster.Cluster
	Summaries  *summary.Cache
	Jobs       *engine.Service
	Batches    *batch.Service
	Queries    *query.Service
	Rollouts   *rollout.Service
	Events     *audit.Reader
	Tailer     *audit.Tailer
	Sealer     *seal.Sealer
	Webhooks   Webhooks
	OpAMP      OpAMP
	Install    InstallLines
	Backup     func(context.Context, access.Principal, io.Writer) error
	CheckStore func(ctx context.Context, send func(*apiv1.CheckStoreResponse) error) error
	Tracing    *telemetry.Tracing
	Meter      metric.Meter
	Logger     *slog.Logger
}

// Server is the gRPC server of the API. Its caller terminates TLS, and passes it the connections.
type Server struct {
	*grpc.Server
	config    Config
	health    *health.Server
	validator protovalidate.Validator
	refusals  metric.Int64Counter
	// closing is cancelled by Drain. That ends waits and streams, so that they do not delay a shutdown.
	closing context.Context
	close   context.CancelFunc

	admission *admission
	exceeded  metric.Int64Counter
	limitLog  rate.Sometimes
	// transfers has the goroutines that read requests and send the messages of streams.
	transfers sync.WaitGroup
}

// New returns a Server.
func New(c Config) (*Server, error) {
	validator, err := protovalidate.New()
	if err != nil {
		return nil, err
	}
	refusals, err := c.Meter.Int64Counter("yakgate.api.refusals", metric.WithDescription("API calls that failed, by code."))
	if err != nil {
		return nil, err
	}
	s := &Server{config: c, health: health.NewServer(), validator: validator, refusals: refusals}
	s.admission = newAdmission()
	s.limitLog.Interval = limitLogInterval
	s.exceeded, err = c.Meter.Int64Counter("yakgate.api.limits.exceeded",
		metric.WithDescription("API calls that a limit refused or cut, by limit."))
	if err != nil {
		return nil, err
	}
	// One series is there from the start, so that a dashboard can find the metric.
	s.exceeded.Add(context.Background(), 0, metric.WithAttributes(attribute.String("limit", "call_rate")))
	s.closing, s.close = context.WithCancel(context.Background())
	const flowWindow = 4 << 20
	options := []grpc.ServerOption{
		grpc.ForceServerCodecV2(grpcdecode.Codec(newReplyCodec())),
		grpc.StreamInterceptor(s.interceptStream),
		grpc.MaxRecvMsgSize(wirelimit.RequestBytes), grpc.MaxHeaderListSize(wirelimit.HeaderBytes),
		grpc.ConnectionTimeout(wirelimit.Handshake), grpc.NumStreamWorkers(128),
		grpc.StaticStreamWindowSize(SmallRequestBytes), grpc.StaticConnWindowSize(flowWindow),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: wirelimit.Keepalive / 6, PermitWithoutStream: true}),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: 2 * wirelimit.Keepalive, MaxConnectionIdle: wirelimit.IdleConnection}),
		grpc.WaitForHandlers(true),
		grpc.Creds(newConnectionCredentials()), grpc.MaxConcurrentStreams(StreamsPerConnection),
	}
	if c.Tracing.Enabled() {
		options = append(options, grpc.StatsHandler(otelgrpc.NewServerHandler(
			otelgrpc.WithTracerProvider(c.Tracing.Provider()), otelgrpc.WithMeterProvider(noop.NewMeterProvider()),
			otelgrpc.WithPropagators(propagation.TraceContext{}), otelgrpc.WithFilter(filters.Not(filters.HealthCheck())),
		)))
	}
	s.Server = grpc.NewServer(options...)
	apiv1.RegisterJobServiceServer(s, jobService{jobs: c.Jobs})
	apiv1.RegisterBatchServiceServer(s, batchService{batches: c.Batches})
	apiv1.RegisterQueryServiceServer(s, queryService{queries: c.Queries})
	apiv1.RegisterRolloutServiceServer(s, rolloutService{rollouts: c.Rollouts})
	apiv1.RegisterFleetServiceServer(s, fleetService{fleet: c.Fleet, summaries: c.Summaries, jobs: c.Jobs})
	apiv1.RegisterTokenServiceServer(s, tokenService{enrollment: c.Enrollment, install: c.Install, jobs: c.Jobs})
	apiv1.RegisterEventServiceServer(s, eventService{
		events: c.Events, tailer: c.Tailer, fleet: c.Fleet, jobs: c.Jobs.Reader,
	})
	revoker := access.Revoker{Access: c.Access, Tokens: c.Enrollment, Log: c.Sealer}
	apiv1.RegisterAccessServiceServer(s, accessService{access: c.Access, revoker: revoker})
	apiv1.RegisterAdminServiceServer(s, adminService{cluster: c.Cluster, rotator: c.Rotator, backup: c.Backup, check: c.CheckStore})
	apiv1.RegisterAuditServiceServer(s, auditService{sealer: c.Sealer, jobs: c.Jobs.Reader})
	apiv1.RegisterWebhookServiceServer(s, webhookService{webhooks: c.Webhooks})
	apiv1.RegisterOpampServiceServer(s, opampService{opamp: c.OpAMP})
	healthpb.RegisterHealthServer(publicRegistrar{s}, s.health)
	reflection.Register(publicRegistrar{s})
	return s, nil
}

// SetReady sets what gRPC's health service answers.
func (s *Server) SetReady(ready bool) {
	status := healthpb.HealthCheckResponse_NOT_SERVING
	if ready {
		status = healthpb.HealthCheckResponse_SERVING
	}
	s.health.SetServingStatus("", status)
	for name := range s.GetServiceInfo() {
		s.health.SetServingStatus(name, status)
	}
}

// Drain refuses new calls, and ends waits and streams. Their callers get a retryable error.
func (s *Server) Drain() {
	s.health.Shutdown()
	s.close()
}
