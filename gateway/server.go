// Package gateway runs a yakgate gateway inside your own program or test. It is the same
// gateway that `yakgate serve` runs.
//
// Fill in a Config, call New, and then call Run. Use the gateway through package api/client,
// with the profile at ProfilePath.
package gateway

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/api/server"
	"github.com/yakgate/yakgate/enrollment/issuer"
	"github.com/yakgate/yakgate/enrollment/rotation"
	"github.com/yakgate/yakgate/gateway/internal/adapters/opamp"
	"github.com/yakgate/yakgate/gateway/internal/agentconn"
	"github.com/yakgate/yakgate/gateway/internal/datadir"
	"github.com/yakgate/yakgate/gateway/internal/installline"
	"github.com/yakgate/yakgate/gateway/internal/integrity"
	"github.com/yakgate/yakgate/gateway/internal/listen"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/diskspace"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/telemetry"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/rollout"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/checksum"
	"github.com/yakgate/yakgate/internal/store/redisstore"
	"github.com/yakgate/yakgate/jobs/batch"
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

	ports     map[listen.Kind]*listen.Port
	keys      *keyring.Keyring
	checksums *checksum.Store
	store     store.Store // checksums, with its calls measured
	reserve   *diskspace.Reserve
	damage    *integrity.Monitor
	tracing   *telemetry.Tracing
	metrics   *telemetry.Metrics
	access    *access.Service
	cluster   *cluster.Cluster
	presence  *fleet.Presence
	fleet     *fleet.Directory
	issuer    *issuer.Service
	jobs      *engine.Service
	queries   *query.Service
	batches   *batch.Service
	rollouts  *rollout.Service
	agents    *agentconn.Server
	install   *installline.Service
	opamp     *opamp.Server
	api       *server.Server
	// workers run until the listeners have drained.
	workers []func(context.Context) error
	// closers run last, in reverse.
	closers []func() error
}

// New binds the gateway's ports and opens its data folder and store. It creates the folder
// and the keys if they do not exist. If Redis does not answer, New tries for 10 seconds.
// It upgrades a store that an earlier release made, and first waits for that release's gateways to stop.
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
		if err == nil || fault.From(err).Details[redisstore.Unreachable] == "" || time.Since(began) > redisStartupWait {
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
	s := &Server{config: c, reserve: newReserve(c.DataDir)}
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
	if err := s.bind(ctx); err != nil {
		return nil, err
	}
	fresh, err := s.openStoreAndKeys(ctx)
	if err != nil {
		return nil, err
	}
	if fresh && datadir.Dir(c.DataDir).HasServed() {
		c.Logger.Warn("the store is empty, although a gateway has run in this data folder before; " +
			"earlier API keys, agents and jobs are unknown to it, so check --store, or stop and restore a backup")
	}
	if err := rotation.CheckCredentials(ctx, s.store, s.keys); err != nil {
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

// bind opens each port that has an address.
func (s *Server) bind(ctx context.Context) error {
	c := &s.config
	for _, port := range []struct {
		listener      *net.Listener
		flag, address string
	}{
		{&s.agentListener, "--agent-listen", c.AgentListen},
		{&s.apiListener, "--api-listen", c.APIListen},
		{&s.opsListener, "--ops-listen", c.OpsListen},
		{&s.opampListener, "--opamp-listen", c.Adapters.OpAMP.Listen},
		{&s.loongListener, "--loongcollector-listen", c.Adapters.LoongCollector.Listen},
		{&s.beeListener, "--bee-listen", c.Adapters.Bee.Listen},
	} {
		if port.address == "" {
			continue
		}
		listener, err := listen.Bind(ctx, port.flag, port.address)
		if err != nil {
			return err
		}
		*port.listener = listener
		s.closers = append(s.closers, func() error { _ = listener.Close(); return nil }) // closed already, after a Run
	}
	return nil
}

// openStoreAndKeys opens the store and the keys, and reports whether the store is new.
func (s *Server) openStoreAndKeys(ctx context.Context) (fresh bool, err error) {
	c := &s.config
	dir := datadir.Dir(c.DataDir)
	s.checksums, err = dir.OpenStore(ctx, datadir.Redis(c.Redis), c.Logger)
	if err != nil {
		return false, err
	}
	s.store = s.checksums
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
	s.keys, err = keyring.Open(c.DataDir, hosts)
	if err != nil {
		return false, err
	}
	if s.checksums.Outdated() {
		defer answerProbes(s.opsListener)()
	}
	return datadir.Claim(ctx, s.checksums, s.keys.Pin(), c.Logger)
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
	edges.Go(func() error { defer stop(); return s.agents.Serve(ctx, s.agentListener) })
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
