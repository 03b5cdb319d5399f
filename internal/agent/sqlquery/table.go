// Package sqlquery has QUERY: SQLite over tables that are read from the live host.
// Each query gets an empty database of its own in memory, and can only select. A
// table is read when a query first needs it, and at most once for that query.
package sqlquery

import (
	"context"

	"github.com/yakgate/yakgate/internal/rows"
)

// Table is something that a query can select from, as NAME or as NAME().
type Table struct {
	Name    string
	Columns []rows.Column
	// Rows passes each row to yield, a value for each column, and stops when that
	// returns false or ctx ends. Its error fails the query. Queries run side by side.
	Rows func(ctx context.Context, yield func(row ...rows.Value) bool) error
}
