package cli

import (
	"context"
	"errors"
	"fmt"
)

// exitError ends a program with an exit code of its own. If it has no cause, nothing is printed.
type exitError struct {
	code  int
	cause error
}

func (e exitError) Error() string {
	if e.cause == nil {
		return fmt.Sprintf("exit code %d", e.code)
	}
	return e.cause.Error()
}

func (e exitError) Unwrap() error { return e.cause }

// Exit returns an error that ends the program with an exit code, and with no message.
func Exit(code int) error { return exitError{code: code} }

// WithExitCode makes an error end the program with an exit code. It leaves alone nil, a mistake in the command
// line, and an error that has its exit code already.
func WithExitCode(code int, err error) error {
	_, isUsage := errors.AsType[usageError](err)
	_, hasCode := errors.AsType[exitError](err)
	if err == nil || isUsage || hasCode {
		return err
	}
	return exitError{code, err}
}

type abortCodeKey struct{}

// WithAbortCode sets the exit code with which a second signal ends the program. See Interruptible.
func WithAbortCode(ctx context.Context, code int) context.Context {
	return context.WithValue(ctx, abortCodeKey{}, code)
}

func abortCode(ctx context.Context) int {
	if code, ok := ctx.Value(abortCodeKey{}).(int); ok {
		return code
	}
	return ExitFailed
}
