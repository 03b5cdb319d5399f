package rows

import "github.com/yakgate/yakgate/internal/base/wirelimit"

// SQL on an agent.
const (
	// SQLRows is for one agent's result. A result that reaches it is cut off, and says so.
	SQLRows = 50_000
	// SQLResultBytes is for one agent's result as JSON lines. It is all the output
	// that a job keeps without a gap.
	SQLResultBytes = wirelimit.OutputBytes
	// SQLColumns is for one result, and is the most that Bee's protocol can carry.
	SQLColumns = 255
)
