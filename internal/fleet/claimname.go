package fleet

// Name is the agent's name, as the store had it when the claim last read the agent's record.
func (c *Claim) Name() string {
	c.presence.mu.Lock()
	defer c.presence.mu.Unlock()
	return c.name
}
