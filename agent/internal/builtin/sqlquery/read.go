package sqlquery

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/yakgate/yakgate/agent/internal/abandon"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/rows"
)

// valueBytes is the memory that a value uses, not counting its text.
const valueBytes = 48

func cacheKey(s *source, args []rows.Value) string { return fmt.Sprint(s.Name, args) }

// rowsOf reads a table once for each list of arguments, however often a join scans it.
func (q *query) rowsOf(s *source, args []rows.Value) ([][]rows.Value, error) {
	key := cacheKey(s, args)
	if known, ok := q.cache[key]; ok {
		return known, nil
	}
	all, err := q.read(s, args)
	if err == nil {
		q.cache[key] = all
	}
	return all, err
}

// read reads a table within the query's limits. It abandons a read that is still blocked SQLReadStop after the
// query's context has ended.
func (q *query) read(s *source, args []rows.Value) ([][]rows.Value, error) {
	call := func() ([][]rows.Value, error) { return q.collect(s, args) }
	if s.changes || q.blocked == nil {
		return call()
	}
	return abandon.Call(q.ctx, q.blocked, "the table "+s.Name, SQLReadStop, call)
}

// collect calls a table, and charges its rows to the query.
func (q *query) collect(s *source, args []rows.Value) (all [][]rows.Value, err error) {
	// A panic would end the agent, or leak SQLite's memory if it unwound through SQLite.
	defer func() {
		if p := recover(); p != nil {
			err = fault.New(fault.Internal, "the table %s panicked: %v", s.Name, p)
		}
	}()
	q.readBytes.Add(int64(len(cacheKey(s, args)) + valueBytes))
	stop := func() error {
		if q.readBytes.Load() > SQLTableBytes {
			return fault.New(fault.LimitExceeded,
				"with %s, the query has read over %d MiB from its tables; ask for less", s.Name, SQLTableBytes>>20)
		}
		return q.ctx.Err()
	}
	if err := stop(); err != nil {
		return nil, err
	}
	err = s.call(q, args, func(row ...rows.Value) bool {
		// A short row is padded with NULL.
		padded := make([]rows.Value, len(s.Columns))
		copy(padded, row)
		for _, v := range padded {
			q.readBytes.Add(int64(valueBytes + len(v.Text())))
		}
		all = append(all, padded)
		return stop() == nil
	})
	if _, ours := errors.AsType[*fault.Error](err); err != nil && !ours {
		err = fault.New(fault.ExecutionFailed, "read the table %s: %w", s.Name, err)
	}
	if err := cmp.Or(stop(), err); err != nil {
		return nil, err
	}
	return all, nil
}
