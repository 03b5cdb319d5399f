// Package sqlquery has QUERY: SQLite over tables that are read from the live host.
// Each query gets an empty database of its own in memory, and can only select. A
// table is read when a query first needs it, and at most once for that query.
//
// SQLite cannot be interrupted while it computes one row. So in a program that calls Init, it runs in a child
// process, which is killed at the query's time limit. In any other program it runs in a goroutine.
package sqlquery

import (
	"context"
	"strings"
	"time"

	"github.com/yakgate/yakgate/internal/base/rows"
)

// Table is something that a query can select from, as NAME or as NAME().
type Table struct {
	// Name is in lower case.
	Name    string
	Columns []rows.Column
	// Extra is how many of the last columns SELECT * leaves out.
	Extra int
	// Rows passes each row to yield, with a value for each column. It stops when yield returns false or ctx ends.
	// An error from Rows fails the query. Rows must be safe for concurrent use.
	Rows func(ctx context.Context, yield func(row ...rows.Value) bool) error
}

// Columns parses a list such as "name text, size integer".
func Columns(list string) []rows.Column {
	var columns []rows.Column
	for item := range strings.SplitSeq(list, ",") {
		name, kind, _ := strings.Cut(strings.TrimSpace(item), " ")
		columns = append(columns, rows.Column{Name: name, Type: rows.Type(kind)})
	}
	return columns
}

// Time formats a time as SQLite's datetime() does, so that a query can compare the two.
func Time(t time.Time) rows.Value { return rows.String(t.UTC().Format(time.DateTime)) }

// Optional returns a text value, or NULL for the empty string.
func Optional(text string) rows.Value {
	if text == "" {
		return rows.Value{}
	}
	return rows.String(text)
}

// Bool is 1 or 0.
func Bool(b bool) rows.Value {
	if b {
		return rows.Int(1)
	}
	return rows.Int(0)
}
