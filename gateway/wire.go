package gateway

import (
	"cmp"
	"context"
	"os"
	"path/filepath"
	"time"

	"github.com/yakgate/yakgate/api/server"
	"github.com/yakgate/yakgate/enrollment/issuer"
	"github.com/yakgate/yakgate/enrollment/rotation"
	"github.com/yakgate/yakgate/gateway/internal/adapters/opamp"
	"github.com/yakgate/yakgate/gateway/internal/agentconn"
	"github.com/yakgate/yakgate/gateway/internal/backup"
	"github.com/yakgate/yakgate/gateway/internal/integrity"
	"github.com/yakgate/yakgate/gateway/internal/listen"
	"github.com/yakgate/yakgate/gateway/internal/rekeyrules"
	"github.com/yakgate/yakgate/gateway/internal/webhook"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/audit/seal"
	"github.com/yakgate/yakgate/internal/base/telemetry"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/fleet/summary"
	"github.com/yakgate/yakgate/internal/rollout"
	"github.com/yakgate/yakgate/internal/rollout/reconciler"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/batch"
	"github.com/yakgate/yakgate/jobs/certrenew"
	"github.com/yakgate/yakgate/jobs/engine"
	"github.com/yakgate/yakgate/jobs/query"
)

// wire builds the services, and adds their background work to s.workers. Each step uses what the earlier ones built.
func (s *Server) wire(ctx context.Context) error {
	if err := s.wireTelemetry(ctx); err != nil {
		return err
	}
	if err := s.wirePorts(); err != nil {
		return err
	}
	s.wireFleet()
	if err := s.wireJobs(); err != nil {
		return err
	}
	if err := s.wireAgents(ctx); err != nil {
		return err
	}
	if err := s.wireAPI(); err != nil {
		return err
	}
	s.workers = append(s.workers, s.refillReserve, s.prune, s.refresh, s.serveOps)
	return s.measureFleet(s.metrics.Meter())
}

// wireTelemetry starts tracing and metrics, and wraps the store so that its calls are measured.
func (s *Server) wireTelemetry(ctx context.Context) (err error) {
	s.tracing = telemetry.NewTracing(ctx, s.config.Logger)
	s.closers = append(s.closers, func() error { s.tracing.Shutdown(context.WithoutCancel(ctx)); return nil })
	s.metrics, err = telemetry.NewMetrics()
	if err != nil {
		return err
	}
	s.damage, err = integrity.NewMonitor(s.checksums, s.metrics.Meter(), s.config.Logger)
	if err != nil {
		return err
	}
	s.workers = append(s.workers, func(ctx context.Context) error { return s.damage.Run(ctx, s.cluster) })
	s.store, err = newTimedStore(s.store, s.metrics.Meter())
	return err
}

// wireFleet builds the services that know the callers, the gateways and the agents.
func (s *Server) wireFleet() {
	c := &s.config
	s.access = access.New(s.store, s.keys)
	s.closers = append(s.closers, func() error { s.access.Close(); return nil })
	s.cluster = cluster.New(cluster.Config{
		Store: s.store, Interval: min(c.Agents.Heartbeat/2, time.Second), Meter: s.metrics.Meter(), Logger: c.Logger,
	})
	s.cluster.Advertise(func(g *recordv1.Gateway) { g.CredentialsGeneration = s.keys.Generation() })
	s.presence = fleet.NewPresence(fleet.PresenceConfig{
		Store: s.store, Cluster: s.cluster, Heartbeat: c.Agents.Heartbeat, Meter: s.metrics.Meter(), Logger: c.Logger,
	})
	s.fleet = fleet.NewDirectory(s.store, s.presence)
	s.issuer = issuer.New(issuer.Config{
		Store: s.store, Keys: s.keys, Fleet: s.fleet, CertTTL: c.Agents.CertTTL, RecoveryWindow: c.Agents.RecoveryWindow,
	})
	s.workers = append(s.workers, s.cluster.Run, s.presence.Run)
}

// wireJobs builds the job engine, and the services that give it jobs.
func (s *Server) wireJobs() (err error) {
	c := &s.config
	s.jobs, err = engine.New(engine.Config{
		Store: s.store, Keys: s.keys, Fleet: s.fleet, Cluster: s.cluster, Access: s.access, Tokens: s.issuer,
		Heartbeat: c.Agents.Heartbeat, OutputRetention: c.Retention.Output, JobRetention: c.Retention.Jobs,
		Tracing: s.tracing, Meter: s.metrics.Meter(), Logger: c.Logger,
	})
	if err != nil {
		return err
	}
	s.queries = query.New(query.Config{Fleet: s.fleet, Jobs: s.jobs, Charge: s.access.Charge})
	s.batches = batch.New(batch.Config{
		Store: s.store, Keys: s.keys, Fleet: s.fleet, Cluster: s.cluster, Access: s.access, Jobs: s.jobs, Logger: c.Logger,
	})
	s.rollouts = rollout.New(rollout.Config{
		Store: s.store, Keys: s.keys, Fleet: s.fleet, Cluster: s.cluster, Access: s.access, Logger: c.Logger,
		Meter: s.metrics.Meter(),
	})
	rolloutJobs := reconciler.New(s.rollouts, s.jobs)
	renewals := certrenew.New(certrenew.Config{
		Fleet: s.fleet, Cluster: s.cluster, Jobs: s.jobs, Interval: 6 * c.Agents.Heartbeat, Logger: c.Logger,
		Meter: s.metrics.Meter(),
	})
	s.workers = append(s.workers, s.jobs.Run, s.batches.Run, s.rollouts.Run, rolloutJobs.Run, renewals.Run)
	return nil
}

// wireAgents builds the servers to which agents connect.
func (s *Server) wireAgents(ctx context.Context) (err error) {
	c := &s.config
	s.install = s.newInstallLines()
	s.agents, err = agentconn.New(agentconn.Config{
		Keys: s.keys, Fleet: s.fleet, Presence: s.presence, Cluster: s.cluster,
		Enrollment: s.issuer, Jobs: s.jobs, Packages: s.rollouts, InstallFiles: s.install, Port: s.ports[listen.Agents],
		HandshakeRate: c.Agents.HandshakeRate, Drain: c.Agents.Drain, Meter: s.metrics.Meter(), Logger: c.Logger,
	})
	if err != nil {
		return err
	}
	trustTenant := ""
	if c.Adapters.OpAMP.TrustOnFirstUse {
		trustTenant = s.access.DefaultTenant()
	}
	// The API needs this adapter even if the OpAMP listener is off, because another gateway's may be on.
	s.opamp = opamp.New(opamp.Config{
		Store: s.store, Keys: s.keys, Fleet: s.fleet, Presence: s.presence, Cluster: s.cluster,
		Enrollment: s.issuer, Jobs: s.jobs, Rollouts: s.rollouts,
		Heartbeat: c.Adapters.OpAMP.Heartbeat, Rate: c.Adapters.OpAMP.Rate, TrustTenant: trustTenant, Logger: c.Logger,
	})
	return s.wireLoongCollector(ctx)
}

// wireAPI builds the API's server, and the services that only it calls.
func (s *Server) wireAPI() error {
	c := &s.config
	networks, err := parseNetworks("--webhook-allow", c.Advanced.WebhookAllow)
	if err != nil {
		return err
	}
	events := audit.NewReader(s.store)
	tailer := audit.NewTailer(s.store)
	webhooks := webhook.New(webhook.Config{
		Store: s.store, Keys: s.keys, Cluster: s.cluster, Reader: events, Tailer: tailer,
		Withhold: s.jobs.WithholdEvents, AllowNetworks: networks, Logger: c.Logger,
	})
	sealer := seal.New(seal.Config{
		Store: s.store, Keys: s.keys, Cluster: s.cluster, TenantID: s.access.DefaultTenant(), Reserve: s.reserve,
		Dir:       cmp.Or(c.Advanced.AuditDir, filepath.Join(c.DataDir, "audit")),
		Retention: c.Retention.Events, Interval: min(seal.SealInterval, c.Retention.Events), Logger: c.Logger,
	})
	backups := backup.New(backup.Config{
		Store: s.store, Keys: s.keys, SpoolDirs: []string{c.DataDir, os.TempDir()}, Logger: c.Logger,
	})
	summaries := summary.New(s.store, s.fleet)
	rotator := &rotation.Rotator{
		Store: s.store, Keys: s.keys, Cluster: s.cluster, Sealer: sealer, Mover: rekeyrules.NewMover(s.store, s.keys),
	}
	s.workers = append(s.workers, tailer.Run, webhooks.Run, sealer.Run, summaries.Run, rotator.Run)

	s.api, err = server.New(server.Config{
		Store:  s.store,
		Access: s.access, Cluster: s.cluster, Fleet: s.fleet, Summaries: summaries, Enrollment: s.issuer, OpAMP: s.opamp,
		Jobs: s.jobs, Queries: s.queries, Batches: s.batches, Rollouts: s.rollouts,
		Keys: s.keys, Events: events, Tailer: tailer, Sealer: sealer, Webhooks: webhooks, Install: s.install,
		Rotator:    rotator,
		CheckStore: integrity.Checker{Store: s.checksums, Jobs: s.jobs, Keys: s.keys}.Check,
		Backup:     backups.Write,
		Tracing:    s.tracing, Meter: s.metrics.Meter(), Logger: c.Logger,
	})
	return err
}
