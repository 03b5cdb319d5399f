package sqlquery

import "time"

// SQL on an agent.
const (
	// SQLTime is how long one query may run, unless its job's timeout is shorter. It is
	// under a fleet query's usual timeout, so that a result can say that it was cut off.
	SQLTime = 25 * time.Second
	// SQLOverrun is how long a job waits for a query that has been told to stop. It
	// is more than ending a program takes.
	SQLOverrun = 10 * time.Second
	// SQLValueBytes is for one text or blob, also one that a query only works on.
	SQLValueBytes = 1 << 20
	// SQLPatternBytes is for a LIKE or GLOB pattern, whose match cannot be interrupted.
	SQLPatternBytes = 512
	// SQLHeapBytes is all the memory that SQLite may hold in one agent's process.
	SQLHeapBytes = 32 << 20
	// SQLTableBytes is what one query may read from tables, files and programs.
	SQLTableBytes = 16 << 20
	// SQLQueries is how many queries one agent runs at once. The others wait their turn.
	SQLQueries = 4
)
