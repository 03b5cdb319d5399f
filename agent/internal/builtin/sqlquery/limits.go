package sqlquery

import "time"

// Running SQL on an agent.
const (
	// SQLTime is how long one query may run, unless its job's timeout is shorter. It is less than a fleet query's
	// default timeout, so that the agent has time to report a truncated result.
	SQLTime = 25 * time.Second
	// SQLReadStop is how long a table's read has to return once its query must stop. After that it is abandoned.
	SQLReadStop = 100 * time.Millisecond
	// SQLOverrun is how long a job waits for an interrupted query to stop, in a program that runs queries in its own
	// process. It is longer than killing a program takes.
	SQLOverrun = 10 * time.Second
	// SQLValueBytes is the size of the largest text or blob, including intermediate values.
	SQLValueBytes = 1 << 20
	// SQLPatternBytes is the size of the largest LIKE or GLOB pattern. A match cannot be interrupted.
	SQLPatternBytes = 512
	// SQLHeapBytes is all the memory that SQLite may hold in one process: a query's own, or else the agent's.
	SQLHeapBytes = 32 << 20
	// SQLTableBytes is how much one query may read from tables, files and programs.
	SQLTableBytes = 16 << 20
	// SQLQueries is how many queries that do not call shell one agent runs at once. Further queries wait.
	SQLQueries = 4
	// SQLShellQueries is how many queries that call shell one agent runs at once. They mostly wait for their scripts,
	// so they are counted apart and hold up no other query.
	SQLShellQueries = 16
)
