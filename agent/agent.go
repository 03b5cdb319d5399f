// Package agent is the program on a managed server, as a library: it enrols, keeps a connection to a gateway, and
// runs the commands that it is given.
//
// An agent opens no port. It runs only what a trusted key has ordered and its own allowlist permits, and starts no
// changing command twice. Once enrolled, it keeps its keys and keeps reconnecting, even if a gateway refuses it.
package agent

import (
	"cmp"
	"context"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/hex"
	"io"
	"math/rand/v2"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/journal"
	"github.com/yakgate/yakgate/agent/internal/link"
	"github.com/yakgate/yakgate/agent/internal/runner"
	"github.com/yakgate/yakgate/agent/internal/state"
	"github.com/yakgate/yakgate/agent/internal/supervisor"
	"github.com/yakgate/yakgate/enrollment"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/notify"
	"github.com/yakgate/yakgate/signing"
)

// Agent is one agent. It runs once.
type Agent struct {
	// config is what New was given. Read from it only what cannot change, and the rest from settings.
	config   Config
	settings atomic.Pointer[settings]
	// reloads carries requests to the reloader. reloaded tells the connector that settings has been replaced.
	reloads  chan reloadRequest
	reloaded notify.Signal
	folder   state.Folder
	host     *hostCache
	// running and ready are closed when Run has started, and when a gateway has first welcomed the agent.
	running, ready chan struct{}
	// stopped is closed when Run returns.
	stopped chan struct{}
	// heartbeatAnswered is nil except during Prove. It is notified of each answered heartbeat.
	heartbeatAnswered notify.Signal
	started           atomic.Bool
	// Once the agent runs, only the connector's goroutine replaces credentials, instance and dialer.
	credentials atomic.Pointer[state.Credentials]
	instance    string

	// Set by Run before it connects.
	identity *state.Identity
	dialer   *link.Dialer
	runner   *runner.Runner
}

// New checks a configuration. It touches neither the disk nor the network.
func New(config Config) (*Agent, error) {
	s, err := newSettings(config)
	if err != nil {
		return nil, err
	}
	a := &Agent{
		config: s.Config, folder: state.Folder(s.StateDir), host: newHostCache(s), instance: uuid.NewString(),
		reloads: make(chan reloadRequest), reloaded: notify.New(),
		running: make(chan struct{}), ready: make(chan struct{}), stopped: make(chan struct{}),
	}
	a.settings.Store(s)
	return a, nil
}

// Running is closed when Run has opened the state folder and begins to connect. No gateway is needed for that.
func (a *Agent) Running() <-chan struct{} { return a.running }

// Ready is closed when a gateway first welcomes the agent.
func (a *Agent) Ready() <-chan struct{} { return a.ready }

// Identity names an agent, its server and its tenant.
type Identity = signing.Identity

// Identity is who the agent's certificate says that it is, and zero without one.
func (a *Agent) Identity() Identity {
	if c := a.credentials.Load(); c != nil {
		return c.Agent
	}
	return Identity{}
}

// Run works until ctx ends, lets running commands finish within the grace, and
// returns nil. It returns an error if the agent cannot start or may not enrol.
func (a *Agent) Run(ctx context.Context) error {
	if a.started.Swap(true) {
		return fault.New(fault.WrongState, "this Agent has run already; make another with New")
	}
	defer close(a.stopped)
	// The keys are checked before the folder is locked, so that a start that cannot work creates nothing.
	if _, _, err := a.config.readKeys(); err != nil {
		return err
	}
	unlock, err := a.folder.Lock()
	if err != nil {
		return err
	}
	defer unlock()
	if err := a.loadKeys(); err != nil {
		return err
	}
	j := a.config.Journal
	if j == nil {
		j, err = OpenJournal(a.folder.JournalPath(), a.config.Logger)
		if err != nil {
			return err
		}
		defer func() {
			if err := j.Close(); err != nil {
				a.config.Logger.Error("the journal's last entries are lost", "error", err)
			}
		}()
	}

	if host, ok := a.config.Host.(command.Recoverer); ok {
		// A failure is only logged, because an agent that did not connect could not be sent a job to repair it.
		if err := host.Recover(ctx); err != nil {
			a.config.Logger.Error("cannot undo what a crash left half done", "error", err)
		}
	}

	// The connection outlives ctx, to deliver what finishes during the grace.
	online, disconnect := context.WithCancel(context.WithoutCancel(ctx))
	defer disconnect()
	if err := a.startRunner(online, j.file); err != nil {
		return err
	}
	defer a.runner.Close()
	a.host.refresh(ctx)
	var workers sync.WaitGroup
	failed := make(chan error, 1)
	close(a.running)
	workers.Go(func() { a.host.run(online) })
	connector := newConnector(a) // before any reload, so that it starts from the settings of its dialer
	workers.Go(func() { failed <- connector.run(online) })
	workers.Go(func() { (&reloader{Agent: a}).run(online) })
	select {
	case <-ctx.Done():
	case err = <-failed:
	case <-a.runner.Restart():
		err = command.ErrRestart
	case <-a.heartbeatAnswered:
	}
	a.runner.Shutdown(a.settings.Load().ShutdownGrace)
	disconnect()
	workers.Wait()
	return err
}

// Prove is Run for a new binary that an update is testing. It takes no job, and returns nil only once a gateway has
// answered a heartbeat.
func (a *Agent) Prove(ctx context.Context) error {
	a.heartbeatAnswered = notify.New()
	return cmp.Or(a.Run(ctx), ctx.Err())
}

// download reads a package from the first gateway that gives it.
func (a *Agent) download(ctx context.Context, sha256 string, offset int64) (content io.ReadCloser, err error) {
	s := a.settings.Load()
	credentials, dialer := a.credentials.Load(), s.dialer(a.identity.Pin)
	for _, i := range rand.Perm(len(s.Gateways)) {
		content, err = dialer.Download(ctx, s.Gateways[i], credentials.TLS(), sha256, offset)
		if !fault.IsRetryable(err) {
			break
		}
	}
	return content, err
}

// readKeys reads the state folder, and changes nothing. Before enrolment there are no
// credentials, and the identity has the token's pin and may not be on disk yet.
func (c Config) readKeys() (*state.Identity, *state.Credentials, error) {
	folder := state.Folder(c.StateDir)
	identity, err := folder.Identity()
	if err != nil {
		return nil, nil, err
	}
	credentials, err := folder.Credentials(identity)
	if err != nil || credentials != nil {
		return identity, credentials, err
	}
	if c.Token == "" {
		return nil, nil, fault.New(fault.Unauthorized, "the agent in %s is not enrolled and has no token; "+
			"make one with `yakgate token create`, and pass it with --token", folder)
	}
	token, err := enrollment.ParseToken(c.Token)
	if err != nil {
		return nil, nil, err
	}
	if identity == nil {
		identity = state.NewIdentity(token.Pin)
	}
	identity.Pin = token.Pin
	return identity, nil, nil
}

func (a *Agent) loadKeys() error {
	identity, credentials, err := a.config.readKeys()
	if err != nil {
		return err
	}
	a.identity = identity
	a.dialer = a.config.dialer(identity.Pin)
	a.credentials.Store(credentials)
	if credentials == nil {
		return a.folder.SaveIdentity(identity)
	}
	return nil
}

func (a *Agent) startRunner(ctx context.Context, j *journal.Journal) error {
	digestKey, err := hkdf.Key(sha256.New, a.identity.Key.Seed(), nil, "yakgate journal digest", sha256.Size)
	if err != nil {
		return err
	}
	const nameBytes = 12
	name := hex.EncodeToString(signing.PublicKey(a.identity.Key)[:nameBytes])
	startsDir := ""
	if a.config.RuntimeDir != "" {
		startsDir = filepath.Join(a.config.RuntimeDir, name)
	}
	a.runner, err = runner.New(runner.Config{
		Policy: a.policy(a.settings.Load(), nil), DigestKey: digestKey,
		Journal: j.Namespace(name), StartsDir: startsDir,
		SupervisorsDir: a.folder.SupervisorsPath(), Supervise: a.config.Supervise && supervisor.Available(),
		Download: a.download,
		Changed:  func() { a.host.describe(ctx) },
		Log:      a.config.Logger, Now: a.config.Now,
	})
	return err
}

func (a *Agent) commandKeys() [][]byte { return a.credentials.Load().Bundle.GetCommandKeys() }
