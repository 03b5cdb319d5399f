//go:build !linux

package process

// Only Linux can tell a recorded process group from a later one with its ID.
// Elsewhere the agent neither waits for a group after a crash nor kills one.

// IdentifyGroup returns the group that has an ID now.
func IdentifyGroup(pgid int) Group { return Group{ID: pgid} }

// Alive reports false.
func (Group) Alive() bool { return false }

// Stop does nothing.
func (Group) Stop() {}

// Kill does nothing.
func (Group) Kill() {}
