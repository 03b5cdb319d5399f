package rows

import "github.com/yakgate/yakgate/internal/base/wirelimit"

// The result of a query on one agent.
const (
	// SQLRows is how many rows one agent's result may have. A longer result is truncated, and marked as such.
	SQLRows = 50_000
	// SQLResultBytes is the size of one agent's result as JSON lines. It is the most output that a job keeps
	// without a gap.
	SQLResultBytes = wirelimit.OutputBytes
	// SQLColumns is how many columns a result may have. Bee's protocol can carry no more.
	SQLColumns = 255
)
