// Package querytest runs QUERY in a test, and reads its result as a gateway does.
package querytest

import (
	"encoding/json"
	"fmt"
	"testing"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/commands/commandtest"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/rows"
)

// Answer is what a query gave.
type Answer struct {
	command.Result
	Columns   []rows.Column
	Rows      [][]rows.Value
	Truncated rows.Limit
}

// String shows the rows, as in [[1 "a"] [2 null]].
func (a Answer) String() string { return fmt.Sprint(a.Rows) }

// Try runs a query that may fail.
func Try(t testing.TB, query command.Command, sql string) (a Answer, err error) {
	t.Helper()
	args, _ := json.Marshal(commandspec.QueryArgs{SQL: sql})
	job := new(commandtest.Job)
	if a.Result, err = job.Run(t.Context(), query, string(args)); err != nil {
		return a, err
	}
	var reader rows.Reader
	stdout, stderr := job.Output()
	a.Rows, _ = reader.Feed([]byte(stdout)) // End returns the error too.
	summary, err := reader.End(a.Data)
	if err != nil || stderr != "" {
		t.Errorf("%.200s: %v, and on standard error %q", sql, err, stderr)
	}
	a.Columns, a.Truncated = reader.Columns(), summary.Truncated
	return a, nil
}

// Ask runs a query that must succeed.
func Ask(t testing.TB, query command.Command, sql string) Answer {
	t.Helper()
	a, err := Try(t, query, sql)
	if err != nil {
		t.Fatalf("%.200s: %v", sql, err)
	}
	return a
}
