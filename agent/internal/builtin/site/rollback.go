package site

import (
	"context"
	"fmt"

	"github.com/yakgate/yakgate/agent/internal/undo"
)

// rollBack undoes the change, even if ctx has ended.
func (c *change) rollBack(ctx context.Context, pending undo.Record) error {
	c.job.Step("undo", "putting everything back")
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), SiteUndo)
	defer cancel()
	if err := pending.Revert(); err != nil {
		return err
	}
	if c.swapped {
		if err := c.reloadOldConfig(ctx); err != nil {
			return err
		}
	}
	return undo.Write(c.sites.undoPath(), 0, nil)
}

func (c *change) reloadOldConfig(ctx context.Context) error {
	err := c.server.Test(ctx)
	if err != nil && c.reloaded {
		return err
	}
	if err != nil || (!c.reloaded && !running(ctx, c.server)) {
		return ctx.Err() // The web server never loaded the change, so the change did not break or stop it.
	}
	if running(ctx, c.server) {
		err = reload(ctx, c.server)
	}
	// Apache exits on some faults that its test does not find.
	if c.reloaded && !running(ctx, c.server) {
		err = c.server.Start(ctx)
	}
	if err != nil || c.next.Deleted || (c.old != nil && c.vhost(*c.old).VersionURL() == c.vhost(c.next).VersionURL()) {
		return err
	}
	return c.await(ctx, func(ctx context.Context) error { return c.checkGone(ctx, c.next) })
}

// Recover undoes a change that a crash interrupted. Every change starts by doing the same. An agent also calls
// Recover when it starts, in case the interrupted job is never resumed.
func (s *Sites) Recover(ctx context.Context) error {
	release, err := s.lock(ctx)
	if err != nil {
		return err
	}
	defer release()
	return s.recover(ctx)
}

func (s *Sites) recover(ctx context.Context) error {
	pending, err := undo.Load(s.undoPath())
	if pending == nil {
		return err
	}
	if err := pending.Revert(); err != nil {
		return fmt.Errorf("cannot undo an interrupted change: %w", err)
	}
	server, err := s.services.Get(pending.Server)
	if err != nil {
		return err
	}
	// A web server that is stopped, or whose configuration somebody else broke, is not reloaded.
	// It reads the restored files once the operator has fixed it.
	if running(ctx, server) && server.Test(ctx) == nil {
		// The change may have failed, and its undo too, because the web server ran out of open files.
		_, err := raiseFileLimit(ctx, server, len(s.live()), false)
		if err == nil {
			err = reload(ctx, server)
		}
		if err != nil {
			return fmt.Errorf("cannot undo an interrupted change: %w", err)
		}
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	return undo.Write(s.undoPath(), 0, nil)
}
