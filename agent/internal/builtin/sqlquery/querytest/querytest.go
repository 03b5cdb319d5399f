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

// Answer is a query's result.
type Answer struct {
	command.Result
	Columns   []rows.Column
	Rows      [][]rows.Value
	Truncated rows.Limit
}

// String shows the rows, as in [[1 "a"] [2 null]].
func (a Answer) String() string { return fmt.Sprint(a.Rows) }

// Run runs a query that may fail.
func Run(t testing.TB, query command.Command, sql string) (a Answer, err error) {
	t.Helper()
	args, _ := json.Marshal(commandspec.QueryArgs{SQL: sql})
	job := new(commandtest.Job)
	a.Result, err = job.Run(t.Context(), query, string(args))
	if err != nil {
		return a, err
	}
	var reader rows.Reader
	stdout, stderr := job.Output()
	a.Rows, _ = reader.Feed([]byte(stdout)) // End returns the error too.
	summary, err := reader.End(a.Data)
	if err != nil || stderr != "" {
		t.Errorf("%.200s: %v, and on standard error %q", sql, err, stderr)
	}
	a.Columns = reader.Columns()
	a.Truncated = summary.Truncated
	return a, nil
}

// MustRun runs a query, and fails the test if the query fails.
func MustRun(t testing.TB, query command.Command, sql string) Answer {
	t.Helper()
	a, err := Run(t, query, sql)
	if err != nil {
		t.Fatalf("%.200s: %v", sql, err)
	}
	return a
}
