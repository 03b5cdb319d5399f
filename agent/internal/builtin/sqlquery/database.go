package sqlquery

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"

	"modernc.org/libc"
	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/rows"
)

// tooBig and errNoMemory repeat SQLite's own messages.
const tooBig = "string or blob too big"

var errNoMemory = errors.New("out of memory")

// limitHeap sets SQLite's memory limit, which applies to the whole process. The limit works only with memory
// statistics, and this build of SQLite keeps those only if they are enabled before its first use.
var limitHeap = sync.OnceValue(func() error {
	tls := libc.NewTLS()
	defer tls.Close()
	on := libc.NewVaList(int32(1))
	defer libc.Xfree(tls, on)
	if sqlite3.Xsqlite3_config(tls, sqlite3.SQLITE_CONFIG_MEMSTATUS, on) != sqlite3.SQLITE_OK {
		return fault.New(fault.ExecutionFailed, "this program used SQLite before QUERY did, so a query's memory cannot be limited")
	}
	sqlite3.Xsqlite3_hard_heap_limit64(tls, SQLHeapBytes)
	return nil
})

// database runs one query at a time, each on a new connection. It reuses its driver, because the library never frees
// the modules and functions that are registered on a driver.
type database struct {
	sources []source
	handle  handleField
	driver  *sqlite.Driver
	current *query
}

func (d *database) Driver() driver.Driver { return d.driver }

func (d *database) Connect(context.Context) (driver.Conn, error) {
	// With its temporary store in memory, SQLite opens no file at all.
	return d.driver.Open(":memory:?_pragma=temp_store(memory)")
}

func (d *database) prepare() error {
	if d.driver != nil {
		return nil
	}
	made := new(sqlite.Driver)
	err := errors.Join(limitHeap(), registerFunctions(made))
	for _, s := range d.sources {
		err = errors.Join(err, made.RegisterModule(s.Name, &module{s, d}))
	}
	if err == nil {
		d.driver = made
	}
	return err
}

func (d *database) run(q *query) error {
	if err := d.prepare(); err != nil {
		return err
	}
	d.current = q
	defer func() { d.current = nil }()
	pool := sql.OpenDB(d)
	defer pool.Close()
	conn, err := pool.Conn(q.ctx)
	if err != nil {
		return d.explain(err)
	}
	defer conn.Close()
	if _, err := conn.ExecContext(q.ctx, d.setup(q)); err != nil {
		return d.explain(err)
	}
	for id, limit := range map[int]int{
		sqlite3.SQLITE_LIMIT_LENGTH:              SQLValueBytes,
		sqlite3.SQLITE_LIMIT_COLUMN:              rows.SQLColumns,
		sqlite3.SQLITE_LIMIT_LIKE_PATTERN_LENGTH: SQLPatternBytes,
		sqlite3.SQLITE_LIMIT_ATTACHED:            0,
	} {
		if _, err := sqlite.Limit(conn, id, limit); err != nil {
			return err
		}
	}
	return d.explain(conn.Raw(func(raw any) error {
		handle, err := d.handle.read(raw)
		if err != nil {
			return err
		}
		return q.stream(raw.(connection), handle)
	}))
}

// setup returns SQL that creates each table whose name occurs in the query, and then makes the database read-only.
// Creating every table would be most of the cost of a small query.
func (d *database) setup(q *query) string {
	var script strings.Builder
	text := strings.ToLower(q.sql)
	for _, s := range d.sources {
		if strings.Contains(text, s.Name) && s.checkAllowed(q) == nil {
			fmt.Fprintf(&script, "CREATE VIRTUAL TABLE %q USING %[1]q;", s.Name)
		}
	}
	return script.String() + "PRAGMA query_only = 1"
}

// connection is the driver's own connection. Reading rows through database/sql would copy each value once more.
type connection interface {
	driver.QueryerContext
	sqlite.AuthorizerRegisterer
}

func (q *query) stream(conn connection, handle uintptr) error {
	if err := conn.RegisterAuthorizer(q.authorize); err != nil {
		return err
	}
	found, err := conn.QueryContext(q.ctx, q.sql, nil)
	if err != nil {
		return err
	}
	defer found.Close()
	defer interruptWith(q.ctx, handle)()
	var columns []rows.Column
	for i, name := range found.Columns() {
		column := rows.Column{Name: name, Type: rows.Unknown}
		typeName := found.(driver.RowsColumnTypeDatabaseTypeName).ColumnTypeDatabaseTypeName(i)
		switch declared := rows.Type(strings.ToLower(typeName)); declared {
		case rows.Integer, rows.Real, rows.Text, rows.Blob:
			column.Type = declared
		}
		columns = append(columns, column)
	}
	if len(columns) == 0 {
		return onlySelect()
	}
	raw, row := make([]driver.Value, len(columns)), make([]rows.Value, len(columns))
	for {
		if err := found.Next(raw); errors.Is(err, io.EOF) {
			return q.out.write(columns, nil)
		} else if err != nil {
			return err
		}
		for i := range raw {
			row[i] = fromDriver(raw[i])
			raw[i] = nil
		}
		if err := q.out.write(columns, row); err != nil {
			return err
		}
	}
}

func onlySelect() error {
	return fault.New(fault.InvalidArgs, "not authorized: a query can only SELECT, with no ATTACH, pragma or write; to change a server, run a job").With("field", "sql")
}

// authorize is SQLite's authorizer callback. SQLite calls it for each action of a statement, before running any.
func (q *query) authorize(action sqlite.AuthorizerActionCode, table, function, _, _ string) sqlite.AuthorizerReturnCode {
	switch action {
	case sqlite.AuthSelect, sqlite.AuthRecursive:
		return sqlite.AuthorizerOK
	case sqlite.AuthRead:
		// These built-in tables run pragmas, or show the database's raw pages.
		table = strings.ToLower(table)
		if !strings.HasPrefix(table, "pragma_") && table != "sqlite_dbpage" && table != "dbstat" {
			return sqlite.AuthorizerOK
		}
	case sqlite.AuthFunction:
		if isForbiddenFunction(strings.ToLower(function)) {
			return sqlite.AuthorizerDeny // SQLite's message names the function.
		}
		return sqlite.AuthorizerOK
	}
	q.callbackErr = onlySelect()
	return sqlite.AuthorizerDeny
}

// explain turns the driver's error into a fault. The fault keeps SQLite's message, without the driver's additions.
func (d *database) explain(err error) error {
	e, ok := errors.AsType[*sqlite.Error](err)
	switch {
	case !ok && err != nil && strings.HasPrefix(err.Error(), "missing "):
		return fault.Field("sql", "%w; a query takes no parameters, so write the value itself", err)
	case !ok:
		return err
	case d.current.callbackErr != nil:
		return d.current.callbackErr
	case e.Code()&0xff == sqlite3.SQLITE_NOMEM:
		return errNoMemory
	case e.Code() == sqlite3.SQLITE_TOOBIG || strings.HasSuffix(e.Error(), ": "+tooBig+" (1)"):
		return fault.New(fault.LimitExceeded, "%s: the limit for one value is %d bytes", tooBig, SQLValueBytes)
	}
	message := strings.TrimPrefix(strings.TrimSuffix(e.Error(), fmt.Sprintf(" (%d)", e.Code())), "SQL logic error: ")
	if typed, ok := strings.CutPrefix(message, "no such table: "); ok {
		var names []string
		for _, s := range d.sources {
			if err := s.checkAllowed(d.current); err != nil && strings.EqualFold(strings.TrimPrefix(typed, "main."), s.Name) {
				return err
			}
			names = append(names, s.Name)
		}
		message += fault.Suggest(typed, names)
	}
	return fault.New(fault.InvalidArgs, "%s", message).With("field", "sql")
}

func fromDriver(v driver.Value) rows.Value {
	switch v := v.(type) {
	case int64:
		return rows.Int(v)
	case float64:
		return rows.Float(v)
	case string:
		return rows.String(v)
	case []byte:
		return rows.Bytes(v)
	}
	return rows.Value{}
}

func toDriver(v rows.Value) driver.Value {
	switch v.Type() {
	case rows.Integer:
		return v.Int()
	case rows.Real:
		return v.Float()
	case rows.Text:
		return v.Text()
	case rows.Blob:
		return v.Bytes()
	default:
		return nil
	}
}
