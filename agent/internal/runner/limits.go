package runner

import "time"

// The jobs that an agent holds.
const (
	// AgentJobs is how many jobs an agent holds at once, from acceptance until the gateway has the result. It
	// leaves room for several jobs in each lane.
	AgentJobs = 4096
	// AgentReplies is how many replies an agent queues for a gateway that does not read them. Beyond that, the
	// agent closes the connection.
	AgentReplies = 4 * AgentJobs
	// AgentOutputBytes is how much of its jobs' undelivered output and results an agent keeps in memory. The rest
	// waits on disk, beside the journal.
	AgentOutputBytes = 8 << 20
	// AgentArgsBytes is the total size of the large args of the jobs that an agent runs or queues. A job that would
	// exceed it waits at the gateway.
	AgentArgsBytes = 12 << 20
	// SmallArgsBytes is the size up to which args do not count towards AgentArgsBytes, so that large jobs never
	// hold up ordinary ones.
	SmallArgsBytes = 32 << 10
	// ReadOnlyStop is how long a read-only command has to return after its timeout or a cancel. After that its job
	// ends without it. It is longer than a program has between SIGTERM and SIGKILL.
	ReadOnlyStop = 5 * time.Second
	// UnclaimedStartWait is how long after connecting an agent keeps a start that it did not use before a crash. If
	// the gateway has not sent the job by then, the agent tells it that the job never started.
	UnclaimedStartWait = 10 * time.Second
	// CommandStop is how long a stopping agent waits for a command that it has
	// told to stop.
	CommandStop = 15 * time.Second
)
