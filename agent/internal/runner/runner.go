// Package runner takes jobs from a request to an acknowledged result.
//
// A changing command runs only after the gateway has granted its start and the journal has recorded it. A refusal
// is sent only for a command that has not started. Jobs outlive connections: whatever the gateway has not
// acknowledged is sent again on the next connection. A job whose program is under a supervisor also outlives the agent.
//
// The Runner's unexported methods expect the caller to hold its mutex, unless they lock it themselves or use only
// its Config.
package runner

import (
	"context"
	"io"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/yakgate/yakgate/agent/internal/abandon"
	"github.com/yakgate/yakgate/agent/internal/journal"
	"github.com/yakgate/yakgate/agent/internal/output"
	"github.com/yakgate/yakgate/agent/internal/spill"
	"github.com/yakgate/yakgate/agent/internal/supervisor"
	"github.com/yakgate/yakgate/internal/base/notify"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Config is what a Runner works with. Every field is required, except for those about supervisors and starts.
type Config struct {
	// Policy is replaced by Reload. To read it, hold the Runner's mu or its policyMu.
	Policy
	Journal *journal.Namespace
	// DigestKey keys the journal's digests, so that they do not help to guess args.
	DigestKey []byte
	// SupervisorsDir has a folder for each job whose program is under a supervisor. The runner adopts those jobs. It
	// starts further supervisors only if Supervise is set.
	SupervisorsDir string
	Supervise      bool
	// StartsDir is a folder on a tmpfs, for the starts that have not been used yet.
	StartsDir string
	// Download reads a package from a gateway.
	Download func(ctx context.Context, sha256 string, offset int64) (io.ReadCloser, error)
	// Changed is called after a changing command, before its result is queued.
	Changed func()
	Log     *slog.Logger
	Now     func() time.Time
}

// Runner holds one agent's jobs.
type Runner struct {
	Config
	wake    notify.Signal
	closing chan struct{}
	restart chan struct{}
	// stopBegun is closed when Shutdown begins, and leaving when every supervised program is to be left running.
	stopBegun, leaving chan struct{}
	hostIsStopping     func() bool
	// watchers are the goroutines that wait for orphans: processes that have outlived an earlier run of the agent.
	watchers sync.WaitGroup
	// pool holds the jobs' output and events until the gateway has them.
	pool *spill.Pool
	// tailRate is shared by the jobs that send the tails of their output.
	tailRate *rate.Limiter
	// blocked counts the read-only commands that are still running after their jobs have ended.
	blocked abandon.Tracker

	// policyMu keeps a reload from coming between the check of a request and its acceptance. It is locked before mu.
	policyMu sync.Mutex

	// mu guards the fields below, and every job and lane.
	mu     sync.Mutex
	jobs   map[string]*job
	lanes  map[string]*lane
	starts *unusedStarts
	// orphanCancelled has an entry for each job with orphans. It is true once the job has been cancelled.
	orphanCancelled map[string]bool
	running         int
	stopping        bool
	// exclusive is the job, if any, that has quiesced the agent. No new job is accepted until it ends.
	exclusive *job
	// progress wakes Shutdown when a job or the connection ends. It is nil before Shutdown.
	progress notify.Signal
	out      outbox
}

type phase int

const (
	queued        phase = iota // behind other jobs in its lane
	awaitingGrant              // has asked the gateway for a start grant
	running
	ended // but not yet acknowledged
)

type job struct {
	id, cmdID string
	phase     phase
	// task is nil once the job has ended, so that its secrets do not linger.
	task *task
	// entry is what the journal holds, or will hold once the job starts. It leaves out the events, which may
	// be large.
	entry journal.Entry
	// resumed says that a crash cut an earlier run short.
	resumed bool
	// transient says that the job is read-only, and that the gateway asked for no journal entry.
	transient bool
	// liveTail says that the gateway takes the tail of the output while the command runs.
	liveTail bool
	lane     *lane
	start    *agentv1.Start
	// startFile shows that the granted start is unused. It must be deleted before the command changes anything.
	startFile string
	stop      context.CancelCauseFunc
	// supervised says that a supervisor has the job's program.
	supervised bool

	// events are the unacknowledged events. The first `sent` of them have gone out on this connection.
	events []event
	sent   int
	// seq is the number of the job's newest event.
	seq uint64
	// acknowledged is the number of the newest event that the gateway has stored. progressed is notified when that
	// or liveTail changes, if the job is running.
	acknowledged uint64
	progressed   notify.Signal
	// tailDue is when a supervisor may be told to send more of its live tail.
	tailDue time.Time
	// scheduled says that the job is in the outbox's ready queue.
	scheduled bool
}

// New returns a runner that has recovered the journal's unsettled jobs.
func New(config Config) (*Runner, error) {
	r := &Runner{
		Config: config, wake: notify.New(), closing: make(chan struct{}), restart: make(chan struct{}),
		jobs: map[string]*job{}, lanes: map[string]*lane{},
		stopBegun: make(chan struct{}), leaving: make(chan struct{}),
		hostIsStopping: sync.OnceValue(supervisor.HostIsStopping),
		starts:         loadUnusedStarts(config.StartsDir, config.Log), orphanCancelled: map[string]bool{},
		pool: spill.New(config.Journal.TempDir(), AgentOutputBytes, config.Log), tailRate: output.NewTailRate(),
	}
	return r, r.recoverJobs()
}

// Close frees the events that were not delivered. The journal keeps them for the next run. Call it after Shutdown,
// once the last connection has ended.
func (r *Runner) Close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, j := range r.jobs {
		if j.phase == ended {
			r.discardEvents(j)
		}
	}
}
