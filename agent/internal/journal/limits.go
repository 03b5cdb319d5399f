package journal

import "time"

// An agent's journal.
const (
	// JournalInlineBytes is how much of a finished job's undelivered output is stored in the journal's own file.
	// More goes to a file of its own, which is deleted once the gateway has the output.
	JournalInlineBytes = 32 << 10
	// JournalCommitBytes is the size of entries after which a commit takes no more. A commit is built in memory.
	JournalCommitBytes = 2 << 20
	// JournalMappedBytes is how much of the journal is read before its pages are dropped from the agent's memory.
	JournalMappedBytes = 8 << 20
	// JournalSlackBytes is the unused space at which the journal is compacted, if that is also half of it.
	JournalSlackBytes = 1 << 20
	// JournalCompaction is how often the agent checks whether the journal is due to be compacted.
	JournalCompaction = 10 * time.Second
)
