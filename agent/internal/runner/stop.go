package runner

import (
	"context"
	"errors"
	"net"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// judge decides the job's outcome. For a supervised program it takes the supervisor's word for whether the program
// was told to stop, because the program may have ended long before this agent learns of it.
func (x *execution) judge(ctx context.Context, result command.Result, err error) (command.Result, *fault.Error) {
	switch {
	case x.lost != nil:
		return result, x.lost
	case x.exit == nil:
		return judge(ctx, x.task, result, err)
	case x.exit.StopReason == nil:
		return result, ownFailure(result, err)
	}
	stopped, stop := context.WithCancelCause(context.WithoutCancel(ctx))
	stop(fault.FromProto(x.exit.StopReason))
	return judge(stopped, x.task, result, err)
}

func timeoutReason(t *task) *fault.Error {
	return fault.New(fault.Timeout, "the command was told to stop at its timeout of %s", t.timeout())
}

// judge turns what a command returned into the job's result, and its error if it did not succeed.
//
// A cancel, a timeout or a shutdown only tells a command to stop. The job is cancelled or timed out if that ended
// the command. A command that ended by itself keeps its own result, with a note that it had been told to stop.
func judge(ctx context.Context, t *task, result command.Result, err error) (command.Result, *fault.Error) {
	if ctx.Err() == nil {
		return result, ownFailure(result, err)
	}
	reason, ok := errors.AsType[*fault.Error](context.Cause(ctx))
	if !ok {
		reason = timeoutReason(t)
	}
	// A read-only command has nothing to report but its answer, so any error counts as the stop.
	if err != nil && (t.command.Spec.ReadOnly || causedByStop(ctx, err)) {
		result.Changed = result.Changed || !t.command.Spec.ReadOnly && !result.UnchangedIfStopped
		return result, stopFailure(ctx, reason, err)
	}
	note := reason.Message + ", and ended by itself"
	failure := ownFailure(result, err)
	if failure == nil {
		result.Summary = strings.TrimPrefix(result.Summary+"; "+note, "; ")
		return result, nil
	}
	failure = failure.With("told_to_stop", reason.Code.String())
	failure.Message += "; " + note
	return result, failure
}

// ownFailure returns why a command failed by itself, or nil if it succeeded.
func ownFailure(result command.Result, err error) *fault.Error {
	if err == nil && result.ExitCode == 0 {
		return nil
	}
	if err == nil {
		failure := fault.New(fault.ExecutionFailed, "the command exited with code %d; see its output", result.ExitCode)
		return failure.With("exit_code", strconv.Itoa(result.ExitCode))
	}
	if _, ours := errors.AsType[*fault.Error](err); ours {
		return fault.From(err)
	}
	return fault.New(fault.ExecutionFailed, "%w", err)
}

// causedByStop reports whether an error is one with which Go code gives up when its context ends. Beside the
// context's own, those are the errors of an interrupted connection, and of a program that os/exec has killed.
func causedByStop(ctx context.Context, err error) bool {
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && !exit.Exited() {
		return true
	}
	usual := []error{ctx.Err(), context.Cause(ctx), os.ErrDeadlineExceeded, net.ErrClosed}
	return slices.ContainsFunc(usual, func(target error) bool { return errors.Is(err, target) })
}

// stopFailure is the error of a job whose command was stopped. It keeps what the command said, which may be that it
// could not undo its work.
func stopFailure(ctx context.Context, reason *fault.Error, err error) *fault.Error {
	failure, how := fault.From(reason), ", and stopped"
	said := err.Error()
	if stopped, ok := errors.AsType[*process.StoppedError](err); ok {
		failure = failure.With("signal", stopped.Signal)
		how = ", and was ended by " + stopped.Signal
		said = strings.TrimPrefix(said, stopped.Error())
	}
	failure.Message += how
	// The context's own words add nothing to the reason.
	said = strings.TrimPrefix(strings.TrimPrefix(said, ctx.Err().Error()), reason.Message)
	if said = strings.TrimLeft(said, ";: "); said != "" {
		failure = failure.With("command_error", err.Error())
		failure.Message += "; " + said
	}
	if reason.Code == fault.Timeout {
		failure.Message += "; give it longer if it needs that"
	}
	return failure
}
