//go:build !linux

package runner

import "github.com/yakgate/yakgate/agent/internal/journal"

// Only Linux can tell a recorded process group from a later one with its ID.
// Elsewhere the agent neither waits for a group after a crash nor kills one.

func identifyGroup(pgid int) journal.ProcessGroup { return journal.ProcessGroup{ID: pgid} }

func groupAlive(journal.ProcessGroup) bool { return false }

func stopGroup(journal.ProcessGroup) {}

func killGroup(journal.ProcessGroup) {}
