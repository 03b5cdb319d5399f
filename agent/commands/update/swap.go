package update

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/state"
)

// trialVariable tells a binary that it is on trial. It names the file that the binary
// creates once it has passed. Every version must keep to this.
const trialVariable = "YAK_UPDATE_TRIAL"

// Run runs an agent that has the Updater's Command. After an update, successful or not, Run does not return: the
// process starts again, with the same arguments.
func (u *Updater) Run(ctx context.Context, a *agent.Agent, log *slog.Logger) error {
	if passed := os.Getenv(trialVariable); passed != "" {
		ctx, cancel := context.WithTimeout(ctx, u.proofTimeout())
		defer cancel()
		if err := a.Prove(ctx); err != nil {
			return err
		}
		return os.WriteFile(passed, nil, 0o600)
	}
	u.binary, _ = os.Executable() // without it, updates are refused
	last, err := u.resume()
	if err != nil {
		log.Error("cannot tell how the latest update ended", "error", err)
	}
	if last.Phase == swapped && last.Starts > updateStarts {
		return u.rollBack(log, fmt.Errorf("it started %d times, and never connected", updateStarts))
	}
	unproved, err := u.runAgent(ctx, a, last.Phase == swapped, log)
	switch {
	case ctx.Err() != nil && errors.Is(err, command.ErrRestart):
		return nil
	case ctx.Err() != nil:
		return err
	case errors.Is(err, command.ErrRestart):
		return u.replace(ctx, log)
	case unproved:
		timeout := fmt.Errorf("it did not connect within %s of taking the old one's place", u.proofTimeout())
		return u.rollBack(log, errors.Join(timeout, err))
	}
	return err
}

// resume updates the record of an update that the last run left unfinished. If this process is the new binary,
// resume counts its start. Otherwise it marks the update as ended.
func (u *Updater) resume() (last record, err error) {
	last, err = u.load()
	if err != nil || last.Phase == settled {
		return record{}, err
	}
	unlock, err := state.Folder(u.StateDir).Lock()
	if err != nil {
		return record{}, err
	}
	defer unlock()
	running, err := hashOf(runningBinary)
	if err != nil {
		return record{}, err
	}
	err = u.edit(func(r *record) {
		switch {
		case r.Phase == onTrial:
			r.fail(errors.New("the agent was killed during its trial"))
		case running == r.SHA256:
			r.Starts++
		default:
			r.Phase = settled
		}
		last = *r
	})
	return last, err
}

// runAgent runs the agent. It stops a new binary that does not connect in time, and then reports it as unproved.
func (u *Updater) runAgent(ctx context.Context, a *agent.Agent, isNew bool, log *slog.Logger) (unproved bool, err error) {
	if !isNew {
		return false, a.Run(ctx)
	}
	ctx, stop := context.WithCancel(ctx)
	var watcher sync.WaitGroup
	unproved = true
	watcher.Go(func() {
		select {
		case <-ctx.Done():
		case <-time.After(u.proofTimeout()):
			stop()
		case <-a.Ready():
			unproved = false
			if err := u.edit(func(r *record) { r.Phase = settled }); err != nil {
				log.Error("cannot record that the update has worked", "error", err)
			}
		}
	})
	err = a.Run(ctx)
	stop()
	watcher.Wait()
	return unproved, err
}

// replace runs the staged binary's trial, and then restarts the process with the new binary or the old one. Even
// the old binary needs a new process, because a gateway treats an instance that returns after another has connected
// as a clone.
func (u *Updater) replace(ctx context.Context, log *slog.Logger) error {
	var staged string
	err := u.edit(func(r *record) {
		r.Phase = onTrial
		staged = u.staged(r.SHA256)
	})
	if err == nil {
		log.Info("trying the new binary", "path", staged)
		err = u.runTrial(ctx, staged)
	}
	if ctx.Err() != nil {
		return u.edit(func(r *record) { r.Phase = settled }) // the next run resumes the job
	}
	if err == nil {
		err = u.swap(staged)
	}
	if err != nil {
		log.Error("the update has failed; going on with the old binary", "error", err)
		_ = os.Remove(staged) // if this fails, the next update removes it
		if err := u.edit(func(r *record) { r.fail(err) }); err != nil {
			log.Error("cannot record that the update has failed", "error", err)
		}
		return u.restart()
	}
	log.Info("starting the new binary", "path", u.binary)
	return u.rollBack(log, u.restart())
}

func (u *Updater) runTrial(ctx context.Context, staged string) error {
	passed := filepath.Join(u.StateDir, "update.passed")
	if err := removeIfThere(passed); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, u.proofTimeout())
	defer cancel()
	trial := exec.CommandContext(ctx, staged, os.Args[1:]...)
	trial.Env = append(os.Environ(), trialVariable+"="+passed)
	trial.Stderr = os.Stderr
	err := trial.Run()
	switch notPassed := os.Remove(passed); {
	case err != nil && ctx.Err() != nil:
		return fmt.Errorf("it showed no healthy connection within %s", u.proofTimeout())
	case err != nil:
		return fmt.Errorf("it ended before it showed a healthy connection (%w); the agent's log has its output", err)
	case notPassed != nil:
		return errors.New("it ended without showing a healthy connection, so it is no agent")
	}
	return nil
}

// swap puts the staged binary in place. It keeps the old one as a hard link, so the binary's path is never missing.
func (u *Updater) swap(staged string) error {
	err := removeIfThere(u.previous())
	if err == nil {
		err = os.Link(u.binary, u.previous())
	}
	if err == nil {
		err = u.edit(func(r *record) { r.Phase = swapped })
	}
	if err == nil {
		err = os.Rename(staged, u.binary)
	}
	return err
}

func (u *Updater) rollBack(log *slog.Logger, why error) error {
	log.Error("the update has failed; going back to the old binary", "error", why)
	if err := errors.Join(os.Rename(u.previous(), u.binary), u.edit(func(r *record) { r.fail(why) })); err != nil {
		return fmt.Errorf("the update has failed (%w), and so has going back: %w", why, err)
	}
	return u.restart()
}

// restart returns only if it has failed.
func (u *Updater) restart() error {
	return fmt.Errorf("starting %s: %w", u.binary, syscall.Exec(u.binary, os.Args, os.Environ()))
}

func removeIfThere(path string) error {
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
