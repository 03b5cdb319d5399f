package sqlquery

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"modernc.org/sqlite/vtab"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/rows"
)

type yielder = func(row ...rows.Value) bool

// source is a table, which may take arguments.
type source struct {
	Table
	params []string
	// changes says that reading the table may change the host, so that the job must wait for the read to end.
	changes bool
	// refuse, if set, returns an error if the query may not use the table.
	refuse func(q *query) error
	// call yields the table's rows. An argument that was left out is NULL.
	call func(q *query, args []rows.Value, yield yielder) error
}

func (s *source) checkAllowed(q *query) error {
	if s.refuse == nil {
		return nil
	}
	return s.refuse(q)
}

// catalog returns the table that describes the other tables. It is needed because a query cannot run a pragma.
func catalog(sources []source) source {
	return source{
		Table: Table{Name: "table_columns", Columns: Columns("table_name text, name text, type text, extra integer")},
		call: func(_ *query, _ []rows.Value, yield yielder) error {
			for _, s := range sources {
				for i, c := range s.Columns {
					yield(rows.String(s.Name), rows.String(c.Name), rows.String(string(c.Type)), Bool(s.isExtra(i)))
				}
			}
			return nil
		},
	}
}

func (s *source) isExtra(column int) bool { return column >= len(s.Columns)-s.Extra }

// module exposes a source to SQLite as a virtual table.
type module struct {
	source
	db *database
}

func (m *module) fail(err error) error {
	m.db.current.callbackErr = err
	return err
}

func (m *module) Connect(ctx vtab.Context, args []string) (vtab.Table, error) {
	return m.Create(ctx, args)
}
func (m *module) Open() (vtab.Cursor, error) { return &cursor{module: m}, nil }
func (m *module) Disconnect() error          { return nil }
func (m *module) Destroy() error             { return nil }

// Create declares the parameters first: a call's arguments fill the hidden columns in order.
func (m *module) Create(ctx vtab.Context, _ []string) (vtab.Table, error) {
	var columns []string
	for _, name := range m.params {
		columns = append(columns, fmt.Sprintf("%q HIDDEN", name))
	}
	for i, c := range m.Columns {
		column := fmt.Sprintf("%q", c.Name)
		if c.Type != rows.Unknown {
			column += " " + string(c.Type)
		}
		if m.isExtra(i) {
			column += " HIDDEN"
		}
		columns = append(columns, column)
	}
	if ctx.Declare("CREATE TABLE x("+strings.Join(columns, ",")+")") != nil {
		return nil, m.fail(errNoMemory) // Tests declare every table, so nothing else fails here.
	}
	return m, nil
}

// unusable marks a plan in which an argument's value is not yet known when the table is read.
const unusable = -1

// BestIndex asks SQLite to pass the arguments to Filter. The plan's number has one bit for each given argument.
func (m *module) BestIndex(info *vtab.IndexInfo) error {
	info.EstimatedCost, info.EstimatedRows = 100, 100
	given := 0
	for column := range m.params {
		names := func(c vtab.Constraint) bool { return c.Column == column && c.Op == vtab.OpEQ }
		i := slices.IndexFunc(info.Constraints, func(c vtab.Constraint) bool { return names(c) && c.Usable })
		if i >= 0 {
			info.Constraints[i].ArgIndex = given
			info.Constraints[i].Omit = true
			info.IdxNum |= 1 << column
			given++
		} else if slices.ContainsFunc(info.Constraints, names) {
			info.IdxNum = unusable
			info.EstimatedCost, info.EstimatedRows = 1e50, math.MaxInt32
			break
		}
	}
	return nil
}

type cursor struct {
	module *module
	args   []rows.Value
	rows   [][]rows.Value
	at     int
}

func (c *cursor) Filter(plan int, _ string, given []vtab.Value) (err error) {
	m := c.module
	if plan == unusable {
		return m.fail(fault.Field("sql", "the arguments of %s come from a table that is read after it; put that table first", m.Name))
	}
	c.args = make([]rows.Value, len(m.params))
	c.at = 0
	for i := range c.args {
		if plan&(1<<i) != 0 {
			c.args[i] = fromDriver(given[0])
			given = given[1:]
		}
	}
	c.rows, err = m.db.current.rowsOf(&m.source, c.args)
	if err != nil {
		return m.fail(err)
	}
	return nil
}

func (c *cursor) Next() error           { c.at++; return nil }
func (c *cursor) Eof() bool             { return c.at >= len(c.rows) } //nolint:revive // the library names it
func (c *cursor) Rowid() (int64, error) { return int64(c.at) + 1, nil }
func (c *cursor) Close() error          { return nil }

func (c *cursor) Column(i int) (vtab.Value, error) {
	if i < len(c.args) {
		return toDriver(c.args[i]), nil
	}
	return toDriver(c.rows[c.at][i-len(c.args)]), nil
}
