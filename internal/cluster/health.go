package cluster

import "time"

// setStoreHealth records how the latest beat went. err is why it failed, or nil.
func (c *Cluster) setStoreHealth(readable bool, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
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

// StoreErr returns why the store cannot be used at this moment, or nil.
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
