package cluster

import (
	"errors"
	"time"

	"github.com/yakgate/yakgate/internal/store"
)

// setStoreHealth records how the latest beat went. err is why it failed, or nil.
func (c *Cluster) setStoreHealth(readable bool, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	// A store that has used up even its reserve can still be read, and can delete. The gateway must stay
	// ready and keep its partitions, or nothing would make room.
	c.unannounced = errors.Is(err, store.ErrFull)
	if c.unannounced {
		err = nil
	}
	if readable {
		c.unreadSince = time.Time{}
	} else if c.unreadSince.IsZero() {
		c.unreadSince = time.Now()
	}
	switch {
	case err != nil && c.storeErr == nil:
		c.config.Logger.Error("the store is unreachable; streams stay up, and new jobs are refused until it is back", "error", err)
		c.notifyChange()
	case err == nil && c.storeErr != nil:
		c.config.Logger.Info("the store is back")
		c.notifyChange()
	}
	c.storeErr = err
}

// noteStoreFull logs when the store becomes full, and when it has room again. err is why it is full, or nil.
func (c *Cluster) noteStoreFull(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	// A store that hovers at its limit changes at every beat.
	if c.storeFull == (err != nil) || err != nil && time.Since(c.fullLogged) < logInterval {
		return
	}
	c.storeFull = err != nil
	if c.storeFull {
		c.fullLogged = time.Now()
		c.config.Logger.Error("the store is full, so new work is refused; reads, revocations and cancels still work",
			"error", err)
	} else {
		c.config.Logger.Info("the store has room again")
	}
}

// StoreErr returns why the store cannot be used at this moment, or nil. A full store can be used.
func (c *Cluster) StoreErr() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.storeErr
}

// Isolated reports whether this gateway cannot read the store while other gateways may
// still reach it. The others will take this one for dead, so its agents should try them.
// A store that can be read but cannot confirm writes, because it lacks a replica, fails
// every gateway alike and isolates none.
func (c *Cluster) Isolated() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return !c.unreadSince.IsZero() && len(c.peers) > 0 && time.Since(c.unreadSince) > c.config.Interval
}
