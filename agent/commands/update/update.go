// Package update lets an agent replace its own binary, by the job AGENT_UPDATE.
//
// The old binary stays in place until the new one, run as its child with the same
// settings, has had a heartbeat answered. So a crash at any moment leaves a binary
// that has connected. The process ID never changes, and no service manager is needed.
package update

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/agent/internal/undo"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/signing"
)

const (
	format = 1
	// self is the running binary, even if another has taken its name.
	self = "/proc/self/exe"
)

// Updater updates the program that it is part of. Use Run in place of the agent's own.
type Updater struct {
	StateDir string
	// ReleaseKeys, if set, are Ed25519 keys of which one must have signed each package.
	ReleaseKeys [][]byte
	// Proof is how long a new binary has to show a healthy connection.
	Proof time.Duration

	// binary is set by Run, before any swap can change what the system says.
	binary string
	mu     sync.Mutex // guards the record on disk
	busy   sync.Mutex // held by the one job that is updating
}

type phase string

const (
	settled phase = ""
	// onTrial has the old binary in place, and swapped the new one.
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
	r.Phase, r.Error = settled, why.Error()
	r.Failed = append(r.Failed[max(0, len(r.Failed)-failedUpdates+1):], r.SHA256)
}

func (u *Updater) recordPath() string { return filepath.Join(u.StateDir, "update.json") }
func (u *Updater) previous() string   { return u.binary + ".previous" }

// staged is beside the binary, so that the swap is a rename.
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
	return command.New(commandspec.MustBuiltin(commandspec.AgentUpdate), u.update)
}

func (u *Updater) update(ctx context.Context, job command.Job, args commandspec.AgentUpdateArgs) (command.Result, error) {
	agent, ok := job.(command.Agent)
	if !ok || u.binary == "" || runtime.GOOS != "linux" {
		return command.Result{}, fault.New(fault.CapabilityMissing, "this agent cannot replace itself; that needs Linux, and a program that runs it with Updater.Run")
	}
	if !u.busy.TryLock() {
		return command.Result{}, fault.New(fault.WrongState, "another update is under way")
	}
	defer u.busy.Unlock()
	hash := strings.ToLower(args.SHA256)
	name := cmp.Or(args.Version, hash)
	running, err := hashOf(self)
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
		return command.Result{}, wentBack(name, last.Error)
	case slices.Contains(last.Failed, hash) && !args.Again:
		return command.Result{}, fault.New(fault.WrongState, "%s has failed on this server before, and is not tried again unasked; ask with `again`", name)
	case len(u.ReleaseKeys) > 0 && !signing.VerifyPackage(sum, args.Signature, u.ReleaseKeys...):
		return command.Result{}, fault.New(fault.InvalidSignature, "none of this agent's release keys has signed %s; add the package with --sign-key", name)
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
		r.Job, r.SHA256, r.Starts, r.Error = job.ID(), hash, 0, ""
		if r.Failed = slices.DeleteFunc(r.Failed, func(h string) bool { return h == hash }); broken != nil {
			r.fail(broken)
		}
	})
	if err != nil {
		return command.Result{}, err
	}
	if broken != nil {
		_ = os.Remove(u.staged(hash)) // else the next update does
		return command.Result{}, wentBack(name, broken.Error())
	}
	job.Step("wait", "for the other jobs to end")
	if err := agent.Quiesce(ctx); err != nil {
		return command.Result{}, err
	}
	job.Step("restart", name)
	return command.Result{}, command.ErrRestart
}

func wentBack(name, why string) error {
	return fault.New(fault.ExecutionFailed, "%s does not work here, and the agent runs its old binary: %s", name, why)
}

// fetch leaves the verified binary staged. It goes on from what an earlier try has
// left, and through any break, until ctx ends.
func (u *Updater) fetch(ctx context.Context, agent command.Agent, hash string) error {
	dir, stale := filepath.Split(u.staged(""))
	entries, _ := os.ReadDir(dir) // opening the file says what is wrong with the folder
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), stale) && entry.Name() != stale+hash {
			_ = os.Remove(filepath.Join(dir, entry.Name())) // it only takes room
		}
	}
	path := u.staged(hash)
	for {
		err := extend(ctx, agent, path, hash)
		if err == nil {
			break
		}
		if !fault.IsRetryable(err) {
			return err
		}
		if backoff.Sleep(ctx, fault.From(err).RetryAfter()+rand.N(time.Second)) != nil {
			return fmt.Errorf("the download did not finish: %s", err.Error())
		}
	}
	got, err := hashOf(path)
	if err != nil {
		return err
	}
	if got != hash {
		return errors.Join(fault.New(fault.InvalidSignature, "the download has the hash %s, which is not the one ordered, and was dropped", got), os.Remove(path))
	}
	info, err := os.Stat(self)
	if err != nil {
		return err
	}
	return os.Chmod(path, info.Mode().Perm())
}

func extend(ctx context.Context, agent command.Agent, path, hash string) error {
	file, err := os.OpenFile(path, os.O_CREATE|os.O_WRONLY, 0o600)
	if err != nil {
		return fault.New(fault.ExecutionFailed, "%w; to update itself, the agent must be able to write to its binary's folder", err)
	}
	defer file.Close()
	offset, err := file.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	rest, err := agent.Download(ctx, hash, offset)
	if err != nil {
		return err
	}
	defer rest.Close()
	if _, err := io.Copy(file, io.LimitReader(rest, wirelimit.PackageBytes-offset)); err != nil {
		return err
	}
	return file.Sync()
}

// check finds a binary for another system without taking the agent off line.
func (u *Updater) check(ctx context.Context, hash string) error {
	ctx, cancel := context.WithTimeout(ctx, u.proof())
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

func (u *Updater) proof() time.Duration { return cmp.Or(u.Proof, wirelimit.UpdateProof) }

func hashOf(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	hash := sha256.New()
	_, err = io.Copy(hash, file)
	return hex.EncodeToString(hash.Sum(nil)), err
}
