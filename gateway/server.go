// Package gateway runs a yakgate gateway inside your own program or test. It is the same
// gateway that `yakgate serve` runs.
//
// Fill in a Config, call New, and then call Run. Use the gateway through package api/client,
// with the profile at ProfilePath.
package gateway

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/api/server"
	"github.com/yakgate/yakgate/enrollment/issuer"
	"github.com/yakgate/yakgate/enrollment/rotation"
	"github.com/yakgate/yakgate/gateway/internal/adapters/opamp"
	"github.com/yakgate/yakgate/gateway/internal/agentconn"
	"github.com/yakgate/yakgate/gateway/internal/backup"
	"github.com/yakgate/yakgate/gateway/internal/datadir"
	"github.com/yakgate/yakgate/gateway/internal/listen"
	"github.com/yakgate/yakgate/gateway/internal/webhook"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/audit/seal"
	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/telemetry"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/fleet/summary"
	"github.com/yakgate/yakgate/internal/rollout"
	"github.com/yakgate/yakgate/internal/rollout/reconciler"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/internal/store/redisstore"
	"github.com/yakgate/yakgate/jobs/batch"
	"github.com/yakgate/yakgate/jobs/certrenew"
	"github.com/yakgate/yakgate/jobs/engine"
	"github.com/yakgate/yakgate/jobs/query"
	"github.com/yakgate/yakgate/signing/keyring"
)

// Server is one gateway.
type Server struct {
	config                                  Config
	agentListener, apiListener, opsListener net.Listener
	opampListener, loongListener            net.Listener // nil if off
	beeListener                             net.Listener // nil if off
	apiCertificate                          atomic.Pointer[tls.Certificate]
	draining                                atomic.Bool

	keys     *keyring.Keyring
	store    store.Store
	metrics  *telemetry.Metrics
	access   *access.Service
	cluster  *cluster.Cluster
	presence *fleet.Presence
	fleet    *fleet.Directory
	jobs     *engine.Service
	gateway  *agentconn.Server
	opamp    *opamp.Server
	queries  *query.Service
	api      *server.Server
	// workers run until the listeners have drained.
	workers []func(context.Context) error
	// closers run last, in reverse.
	closers []func() error
}

// New binds the gateway's ports and opens its data folder and store. It creates the folder
// and the keys if they do not exist. If Redis does not answer, New tries for 10 seconds.
// The caller must then call Run, which closes everything when it returns.
func New(ctx context.Context, c Config) (*Server, error) {
	c = c.withDefaults()
	if err := c.Validate(); err != nil {
		return nil, err
	}
	c.Agents.RecoveryWindow = max(c.Agents.RecoveryWindow, 0)
	c.Agents.Drain = max(c.Agents.Drain, 0)
	for began := time.Now(); ; {
		s, err := open(ctx, c)
		if err == nil || fault.From(err).Details[redisstore.Unreachable] == "" || time.Since(began) > storeAtStart {
			return s, err
		}
		c.Logger.Warn("waiting for Redis", "error", err)
		if backoff.Sleep(ctx, time.Second) != nil {
			return nil, err
		}
	}
}

// open makes one attempt to start. It checks all that can refuse a start before it writes to the store.
func open(ctx context.Context, c Config) (_ *Server, err error) {
	s := &Server{config: c}
	defer func() {
		if err != nil {
			_ = s.close() // the first error is the one to report
		}
	}()
	if err := s.loadAPICertificate(); err != nil {
		return nil, err
	}
	unlock, err := datadir.Dir(c.DataDir).Lock()
	if err != nil {
		return nil, err
	}
	s.closers = append(s.closers, unlock)
	for _, l := range s.listeners() {
		if *l.listener, err = listen.Bind(ctx, l.flag, l.address); err != nil {
			return nil, err
		}
		s.closers = append(s.closers, func() error { _ = (*l.listener).Close(); return nil }) // closed already, after a Run
	}
	fresh, err := s.openStoreAndKeys(ctx)
	if err != nil {
		return nil, err
	}
	if err := s.wire(ctx); err != nil {
		return nil, err
	}
	if err := s.writeProfile(ctx, fresh); err != nil {
		return nil, err
	}
	if err := s.cluster.Join(ctx); err != nil {
		return nil, err
	}
	return s, nil
}

// port is a listener, and the setting that names its address.
type port struct {
	listener      *net.Listener
	flag, address string
}

// listeners lists the ports that are turned on.
func (s *Server) listeners() []port {
	c := &s.config
	optional := []port{
		{&s.opampListener, "--opamp-listen", c.Adapters.OpAMP.Listen},
		{&s.loongListener, "--loongcollector-listen", c.Adapters.LoongCollector.Listen},
		{&s.beeListener, "--bee-listen", c.Adapters.Bee.Listen},
	}
	return append([]port{
		{&s.agentListener, "--agent-listen", c.AgentListen},
		{&s.apiListener, "--api-listen", c.APIListen},
		{&s.opsListener, "--ops-listen", c.OpsListen},
	}, slices.DeleteFunc(optional, func(p port) bool { return p.address == "" })...)
}

// openStoreAndKeys opens the store and the keys, and reports whether the store is new.
func (s *Server) openStoreAndKeys(ctx context.Context) (fresh bool, err error) {
	c := &s.config
	dir := datadir.Dir(c.DataDir)
	if s.store, err = dir.OpenStore(ctx, datadir.Redis(c.Redis), c.Logger); err != nil {
		return false, err
	}
	s.closers = append(s.closers, s.store.Close)
	if !dir.HasCredentials() {
		// A store that has an owner needs that owner's credentials, so do not create others.
		if _, err := datadir.CheckOwner(ctx, s.store, nil); err != nil {
			return false, err
		}
	}
	if _, err := keyring.Init(c.DataDir); err != nil {
		return false, err
	}
	hosts := c.Hosts
	if host, _, _ := net.SplitHostPort(listen.Local(s.apiListener.Addr())); !slices.Contains(hosts, host) {
		hosts = append(slices.Clone(hosts), host)
	}
	if s.keys, err = keyring.Open(c.DataDir, hosts); err != nil {
		return false, err
	}
	return datadir.Claim(ctx, s.store, s.keys.Pin())
}

func (s *Server) wire(ctx context.Context) error {
	c, keys, log := &s.config, s.keys, s.config.Logger
	tracing, err := telemetry.NewTracing(ctx, log)
	if err != nil {
		return err
	}
	s.closers = append(s.closers, func() error { tracing.Shutdown(context.WithoutCancel(ctx)); return nil })
	if s.metrics, err = telemetry.NewMetrics(); err != nil {
		return err
	}
	meter := s.metrics.Meter()
	db, err := newTimedStore(s.store, meter)
	if err != nil {
		return err
	}
	s.access = access.New(db, keys)
	s.closers = append(s.closers, func() error { s.access.Close(); return nil })
	s.cluster = cluster.New(cluster.Config{Store: db, Interval: min(c.Agents.Heartbeat/2, time.Second), Meter: meter, Logger: log})
	s.cluster.Advertise(func(g *recordv1.Gateway) { g.CredentialsGeneration = keys.Generation() })
	s.presence = fleet.NewPresence(fleet.PresenceConfig{Store: db, Cluster: s.cluster, Heartbeat: c.Agents.Heartbeat, Logger: log})
	s.fleet = fleet.NewDirectory(db, s.presence)
	summaries := summary.New(db, s.fleet)
	queue, err := engine.New(engine.Config{
		Store: db, Fleet: s.fleet, Cluster: s.cluster, Access: s.access, Heartbeat: c.Agents.Heartbeat, Keys: keys, Tracing: tracing, Meter: meter, Logger: log,
		OutputRetention: c.Retention.Output, JobRetention: c.Retention.Jobs,
	})
	if err != nil {
		return err
	}
	s.jobs = queue
	enrol := issuer.New(issuer.Config{Store: db, Keys: keys, Fleet: s.fleet, CertTTL: c.Agents.CertTTL, RecoveryWindow: c.Agents.RecoveryWindow})
	events := audit.NewReader(db)
	sealer := seal.New(seal.Config{
		Store: db, Keys: keys, Dir: c.auditDir(), Retention: c.Retention.Events, Cluster: s.cluster, TenantID: s.access.DefaultTenant(), Logger: log,
		Interval: min(seal.SealInterval, c.Retention.Events),
	})
	networks, err := parseNetworks("--webhook-allow", c.Advanced.WebhookAllow)
	if err != nil {
		return err
	}
	webhooks := webhook.New(webhook.Config{Store: db, Keys: keys, Reader: events, AllowNetworks: networks, Cluster: s.cluster, Logger: log})
	batches := batch.New(batch.Config{Store: db, Keys: keys, Fleet: s.fleet, Cluster: s.cluster, Jobs: queue, Access: s.access, Logger: log})
	s.queries = query.New(query.Config{Fleet: s.fleet, Jobs: queue, Charge: s.access.Charge})
	rollouts := rollout.New(rollout.Config{Store: db, Keys: keys, Fleet: s.fleet, Cluster: s.cluster, Access: s.access, Logger: log})
	s.workers = append(s.workers, rollouts.Run, reconciler.New(rollouts, queue).Run)
	renewals := certrenew.New(certrenew.Config{Fleet: s.fleet, Cluster: s.cluster, Jobs: queue, Interval: 6 * c.Agents.Heartbeat, Logger: log})
	s.workers = append(s.workers, s.cluster.Run, s.presence.Run, summaries.Run, queue.Run, batches.Run, renewals.Run, sealer.Run, webhooks.Run, s.pruner(enrol, queue.Reader), s.refresh, s.serveOps)

	s.gateway, err = agentconn.New(agentconn.Config{
		Keys: keys, Enrollment: enrol, Fleet: s.fleet, Presence: s.presence, Cluster: s.cluster, Jobs: queue, Packages: rollouts, HandshakeRate: c.Agents.HandshakeRate, Drain: c.Agents.Drain, Meter: meter, Logger: log,
	})
	if err != nil {
		return err
	}
	s.wireOpAMP(opamp.Config{Store: db, Jobs: queue, Enrollment: enrol, Rollouts: rollouts})
	s.api, err = server.New(server.Config{
		OpAMP: s.opamp, Queries: s.queries,
		Access: s.access, Enrollment: enrol, Rotator: &rotation.Rotator{DataDir: c.DataDir, Keys: keys, Cluster: s.cluster, Store: db},
		Fleet: s.fleet, Cluster: s.cluster, Summaries: summaries, Jobs: queue, Batches: batches, Rollouts: rollouts, Events: events, Sealer: sealer, Webhooks: webhooks, Tracing: tracing, Meter: meter, Logger: log,
		Backup: func(ctx context.Context, by access.Principal, w io.Writer) error {
			return backup.Write(ctx, db, keys, by, w)
		},
	})
	if err != nil {
		return err
	}
	return errors.Join(s.wireLoongCollector(ctx, db, queue, rollouts), s.measureFleet(meter))
}

func (c *Config) auditDir() string {
	return cmp.Or(c.Advanced.AuditDir, filepath.Join(c.DataDir, "audit"))
}

// AgentAddr is where the agents' listener is bound.
func (s *Server) AgentAddr() string { return s.agentListener.Addr().String() }

// APIAddr is where the API's listener is bound.
func (s *Server) APIAddr() string { return s.apiListener.Addr().String() }

// OpsAddr is where the listener for health and metrics is bound.
func (s *Server) OpsAddr() string { return s.opsListener.Addr().String() }

// Run serves until ctx ends. It then takes no more work, moves its agents to the
// other gateways, and stops.
func (s *Server) Run(ctx context.Context) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	defer context.AfterFunc(ctx, func() { s.draining.Store(true) })()
	background, stopWorkers := context.WithCancel(context.WithoutCancel(ctx))
	defer stopWorkers()
	var workers, edges errgroup.Group
	for _, run := range s.workers {
		workers.Go(func() error { defer stop(); return run(background) })
	}
	edges.Go(func() error { defer stop(); return s.serveAPI(ctx) })
	edges.Go(func() error { defer stop(); return s.gateway.Serve(ctx, s.agentListener) })
	if s.opampListener != nil {
		edges.Go(func() error { defer stop(); return s.serveOpAMP(ctx) })
	}
	if s.beeListener != nil {
		edges.Go(func() error { defer stop(); return s.serveBee(ctx) })
	}
	err := edges.Wait()
	stopWorkers()
	if failure := workers.Wait(); !errors.Is(failure, context.Canceled) {
		err = errors.Join(err, failure)
	}
	leaving, cancel := context.WithTimeout(context.WithoutCancel(ctx), 3*time.Second)
	defer cancel()
	s.cluster.Leave(leaving)
	return errors.Join(err, s.close())
}

func (s *Server) close() error {
	var errs []error
	for _, closer := range slices.Backward(s.closers) {
		errs = append(errs, closer())
	}
	return errors.Join(errs...)
}

// refresh reloads the credentials from disk, and updates the status of gRPC's health service.
func (s *Server) refresh(ctx context.Context) error {
	ticker := time.NewTicker(min(s.config.Agents.Heartbeat, time.Second))
	defer ticker.Stop()
	logged := ""
	for {
		s.api.SetReady(s.notReady() == nil)
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
		changed, err := s.keys.Reload()
		if changed {
			s.config.Logger.Info("loaded new credentials", "generation", s.keys.Generation(), "phase", string(s.keys.Phase()))
		}
		err = errors.Join(err, s.loadAPICertificate())
		if err == nil {
			logged = ""
		} else if err.Error() != logged {
			logged = err.Error()
			s.config.Logger.Error("cannot reload the credentials; the ones in memory stay in use", "error", err)
		}
	}
}
