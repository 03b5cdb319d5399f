// Package update lets an agent replace its own binary, by the job AGENT_UPDATE.
//
// The new binary first runs a trial, as a child of the old one with the same settings. The old binary stays in
// place until a gateway has answered a heartbeat of the new one. So a crash at any moment leaves a binary that has
// connected. The process ID never changes, and no service manager is needed.
package update

import (
	"cmp"
	"context"
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/agent/internal/undo"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/signing"
)

const (
	format = 1
	// runningBinary names this process's binary, even after another file has taken its path.
	runningBinary = "/proc/self/exe"
)

// Updater updates the program that it is part of. Use Run in place of the agent's own.
type Updater struct {
	StateDir string
	// ReleaseKeys, if set, are Ed25519 public keys. One of them must have signed each package.
	ReleaseKeys [][]byte
	// Proof is how long a new binary has to show a healthy connection.
	Proof time.Duration

	// binary is the program's path. Run sets it before a swap can change what os.Executable returns.
	binary string
	mu     sync.Mutex // guards the record on disk
	busy   sync.Mutex // held by the one job that is updating
	// jobProof replaces Proof once a job has begun an update, because its trial runs after the job has returned.
	jobProof atomic.Pointer[time.Duration]
}

type phase string

const (
	settled phase = ""
	// During onTrial the old binary is in place. After swapped, the new one is.
	onTrial phase = "trial"
	swapped phase = "swapped"
)

// record is the latest update, and the binaries that have failed here.
type record struct {
	Format int    `json:"format"`
	Phase  phase  `json:"phase"`
	Job    string `json:"job"`
	SHA256 string `json:"sha256"`
	Starts int    `json:"starts"`
	// Error is why the latest update failed.
	Error  string   `json:"error"`
	Failed []string `json:"failed"`
}

func (r *record) fail(why error) {
	r.Phase = settled
	r.Error = why.Error()
	r.Failed = append(r.Failed[max(0, len(r.Failed)-failedUpdates+1):], r.SHA256)
}

func (u *Updater) recordPath() string { return filepath.Join(u.StateDir, "update.json") }
func (u *Updater) previous() string   { return u.binary + ".previous" }

// staged is the path of a download. It is beside the binary, so that the swap is a rename.
func (u *Updater) staged(hash string) string { return u.binary + ".new-" + hash }

func (u *Updater) load() (r record, err error) {
	_, err = undo.ReadJSON(u.recordPath(), format, &r)
	return r, err
}

func (u *Updater) edit(change func(*record)) error {
	u.mu.Lock()
	defer u.mu.Unlock()
	r, err := u.load()
	if err != nil {
		return err
	}
	r.Format = format
	change(&r)
	return undo.WriteJSON(u.recordPath(), r)
}

// Command returns AGENT_UPDATE.
func (u *Updater) Command() command.Command {
	return command.New(commandspec.MustBuiltin(commandspec.AgentUpdate),
		func(ctx context.Context, job command.Job, args commandspec.AgentUpdateArgs) (command.Result, error) {
			return u.update(ctx, job, args, u.ReleaseKeys, u.Proof)
		})
}

// CommandWith returns an AGENT_UPDATE that uses these settings in place of ReleaseKeys and Proof. It is for
// [agent.Agent.Reload], because the Updater's fields must not change while it runs.
func (u *Updater) CommandWith(releaseKeys [][]byte, proof time.Duration) command.Command {
	return command.New(commandspec.MustBuiltin(commandspec.AgentUpdate),
		func(ctx context.Context, job command.Job, args commandspec.AgentUpdateArgs) (command.Result, error) {
			return u.update(ctx, job, args, releaseKeys, proof)
		})
}

func (u *Updater) update(
	ctx context.Context, job command.Job, args commandspec.AgentUpdateArgs, releaseKeys [][]byte, proof time.Duration,
) (command.Result, error) {
	agent, ok := job.(command.Agent)
	if !ok || u.binary == "" || runtime.GOOS != "linux" {
		return command.Result{}, fault.New(fault.CapabilityMissing,
			"this agent cannot replace itself; that needs Linux, and a program that runs it with Updater.Run")
	}
	if !u.busy.TryLock() {
		return command.Result{}, fault.New(fault.WrongState, "another update is under way")
	}
	defer u.busy.Unlock()
	u.jobProof.Store(&proof)
	hash := strings.ToLower(args.SHA256)
	name := cmp.Or(args.Version, hash)
	running, err := hashOf(runningBinary)
	if err != nil {
		return command.Result{}, err
	}
	last, err := u.load()
	switch sum, _ := hex.DecodeString(hash); {
	case err != nil:
		return command.Result{}, err
	case running == hash:
		return command.Result{Summary: "running " + name, Changed: last.Job == job.ID()}, nil
	case last.Job == job.ID() && last.Error != "":
		return command.Result{}, rolledBackError(name, last.Error)
	case slices.Contains(last.Failed, hash) && !args.Again:
		return command.Result{}, fault.New(fault.WrongState,
			"%s has failed on this server before, and is not tried again unasked; ask with `again`", name)
	case len(releaseKeys) > 0 && !signing.VerifyPackage(sum, args.Signature, releaseKeys...):
		return command.Result{}, fault.New(fault.InvalidSignature,
			"none of this agent's release keys has signed %s; add the package with --sign-key", name)
	}

	job.Step("download", name)
	if err := u.fetch(ctx, agent, hash); err != nil {
		return command.Result{}, err
	}
	job.Step("check", "can it run on this server?")
	broken := u.check(ctx, hash)
	if err := ctx.Err(); err != nil {
		return command.Result{}, err
	}
	err = u.edit(func(r *record) {
		r.Job = job.ID()
		r.SHA256 = hash
		r.Starts = 0
		r.Error = ""
		r.Failed = slices.DeleteFunc(r.Failed, func(h string) bool { return h == hash })
		if broken != nil {
			r.fail(broken)
		}
	})
	if err != nil {
		return command.Result{}, err
	}
	if broken != nil {
		_ = os.Remove(u.staged(hash)) // if this fails, the next update removes it
		return command.Result{}, rolledBackError(name, broken.Error())
	}
	job.Step("wait", "for the other jobs to end")
	if err := agent.Quiesce(ctx); err != nil {
		return command.Result{}, err
	}
	job.Step("restart", name)
	return command.Result{}, command.ErrRestart
}

func rolledBackError(name, why string) error {
	return fault.New(fault.ExecutionFailed, "%s does not work here, and the agent runs its old binary: %s", name, why)
}

// check runs the staged binary with --version. That detects a binary for another system without taking the agent
// offline.
func (u *Updater) check(ctx context.Context, hash string) error {
	ctx, cancel := context.WithTimeout(ctx, u.proofTimeout())
	defer cancel()
	output, code, err := process.Output(ctx, []string{u.staged(hash), "--version"}, wirelimit.RolloutReasonBytes/2)
	if err == nil && code != 0 {
		err = fmt.Errorf("exit code %d: %s", code, output)
	}
	if err != nil {
		return fmt.Errorf("it did not answer --version: %w", err)
	}
	return nil
}

func (u *Updater) proofTimeout() time.Duration {
	if proof := u.jobProof.Load(); proof != nil {
		return cmp.Or(*proof, wirelimit.UpdateProof)
	}
	return cmp.Or(u.Proof, wirelimit.UpdateProof)
}
