package runner

import (
	"bytes"
	"slices"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// Policy says which jobs a Runner takes, and what it runs for them.
type Policy struct {
	// Commands holds every registered command by type, and Allowed those that may run.
	Commands map[string]command.Command
	Allowed  map[string]bool
	// OrderKeys returns the keys of which one must have signed an order.
	OrderKeys func() [][]byte
	// Pinned says that OrderKeys returns a backend's keys, and not the gateway's.
	Pinned bool
	// Capabilities returns what the host has and may use.
	Capabilities func() []string
	// HoldChanges keeps the jobs of stateful commands from starting. They stay queued, so their timeouts do not run.
	HoldChanges bool
}

// statelessTypes are the changing commands that share no lock or cache with any other. They may run for hours.
var statelessTypes = []string{commandspec.Shell, commandspec.ScriptRun, commandspec.Query, commandspec.AgentUpdate}

// stateful reports whether a task changes the host through a command that may rely on a lock or a cache in memory.
func (t *task) stateful() bool {
	if t == nil || t.command.Run == nil {
		return false
	}
	return !t.command.Spec.ReadOnly && !slices.Contains(statelessTypes, t.command.Spec.Type)
}

func (r *Runner) mustWait(j *job) bool { return r.HoldChanges && j.task.stateful() }

// Changing reports whether a stateful command is running.
func (r *Runner) Changing() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, j := range r.jobs {
		if j.phase == running && j.task.stateful() {
			return true
		}
	}
	return false
}

// Reload replaces the policy. Running jobs go on as they began. Each other job is judged again, and is either
// refused or given the new policy's command.
func (r *Runner) Reload(p Policy) {
	r.policyMu.Lock()
	defer r.policyMu.Unlock()
	r.mu.Lock()
	defer r.mu.Unlock()
	before := r.Policy
	r.Policy = p

	// Dropping a job advances its lane, so every job is judged before any is dropped.
	refused := map[*job]error{}
	for _, j := range r.jobs {
		if j.phase < running {
			refused[j] = r.validateAgain(j.task, before.Pinned || p.Pinned)
		}
	}
	for _, l := range r.lanes {
		for _, j := range slices.Backward(slices.Clone(l.jobs)) {
			switch {
			case refused[j] != nil:
				r.drop(j, refused[j])
			case j.phase == awaitingGrant && before.HoldChanges && !p.HoldChanges && j.task.stateful():
				r.requestStart(j) // Decide has ignored any grant that came meanwhile.
			}
		}
		r.advance(l)
	}
}

// validateAgain is validate for a task that an earlier policy has accepted. checkKeys is false while the gateway's
// keys decide, because a reload does not change those.
func (r *Runner) validateAgain(t *task, checkKeys bool) error {
	signedBy := func(key []byte) bool {
		return slices.ContainsFunc(t.signers, func(signer []byte) bool { return bytes.Equal(signer, key) })
	}
	switch {
	case !checkKeys || slices.ContainsFunc(r.OrderKeys(), signedBy):
		return r.validate(t)
	case r.Pinned:
		return notSignedByPinnedKey()
	}
	return fault.New(fault.InvalidSignature, "no key that this agent still trusts has signed the order; enqueue the job again under a new key")
}
