package sqlquery

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"modernc.org/libc"
	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/commands/commandtest"
	"github.com/yakgate/yakgate/agent/internal/builtin/sqlquery/querytest"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/rows"
)

const endless = "WITH RECURSIVE r(n) AS (SELECT 1 UNION ALL SELECT n+1 FROM r) "

func table(name string, read func(context.Context, yielder) error) Table {
	return Table{Name: name, Columns: Columns("n integer, label text, rare real"), Extra: 1, Rows: read}
}

func pair() Table {
	return table("pair", func(_ context.Context, yield yielder) error {
		_ = yield(rows.Int(1), rows.String("one"), rows.Float(0.5)) && yield(rows.Int(2))
		return nil
	})
}

func wantFault(t *testing.T, sql string, err error, code fault.Code, says string) {
	t.Helper()
	if !fault.Is(err, code) || !strings.Contains(err.Error(), says) {
		t.Errorf("%.100s: got %v, want %s with %q", sql, fault.From(err).Proto(), code, says)
	}
}

// withLongTimeout returns a QUERY that reaches its other limits before the time limit, however busy the machine is.
func withLongTimeout(tables ...Table) command.Command {
	e := newEngine(tables, reflect.TypeFor[sqlite.Backup]())
	e.timeout = 5 * time.Minute
	return e.command()
}

func slow(t *testing.T) {
	if testing.Short() {
		t.Skip("takes a while")
	}
}

func TestSelectsGiveTheirRows(t *testing.T) {
	query := Command(pair())
	for sql, want := range map[string]string{
		`SELECT * FROM pair`: `[[1 "one"] [2 null]]`,
		"\uFEFF-- both\r\nselect *FROM PAIR();\r\n-- done":             `[[1 "one"] [2 null]]`,
		`SELECT rare FROM pair WHERE rare = 0.5`:                       `[[0.5]]`,
		`SELECT count(*), sum(a.n * b.n) FROM pair a, pair b`:          `[[4 9]]`,
		`SELECT n, sum(n) OVER (ORDER BY n DESC) FROM pair`:            `[[2 2] [1 3]]`,
		`SELECT value FROM json_each('[7]')`:                           `[[7]]`,
		`VALUES (9223372036854775807, 1e999, 2.0, x'', x'00ff', NULL)`: `[[9223372036854775807 9e999 2.0 {"blob":""} {"blob":"AP8="} null]]`,
		`SELECT CAST(x'61ff0062' AS TEXT), '2020-01-02 03:04:05'`:      `[["a�\u0000b" "2020-01-02 03:04:05"]]`,
	} {
		if got := querytest.MustRun(t, query, sql); got.String() != want || got.Truncated != "" || got.Changed {
			t.Errorf("%s: got %s, %+v", sql, got, got.Result)
		}
	}
}

func TestAColumnHasItsDeclaredTypeOrThatOfItsFirstValue(t *testing.T) {
	query := Command(pair())
	for where, want := range map[string]string{
		"n = 2": "[{n integer} {label text} {rare real} {half real} {NULL unknown}]",
		"n = 3": "[{n integer} {label text} {rare real} {half unknown} {NULL unknown}]",
	} {
		if got := querytest.MustRun(t, query, "SELECT *, rare, n/2.0 AS half, NULL FROM pair WHERE "+where).Columns; fmt.Sprint(got) != want {
			t.Errorf("%s: got %v", where, got)
		}
	}
}

func TestATableIsReadOnlyIfUsedAndOnceAQuery(t *testing.T) {
	var reads atomic.Int64
	query := Command(pair(), table("counted", func(_ context.Context, yield yielder) error {
		yield(rows.Int(reads.Add(1)))
		return nil
	}))
	querytest.MustRun(t, query, "SELECT * FROM pair")
	for _, want := range []string{"[[1 1] [1 1]]", "[[2 2] [2 2]]"} {
		if got := querytest.MustRun(t, query, "SELECT a.n, b.n FROM pair CROSS JOIN counted a CROSS JOIN counted b"); got.String() != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestAnErrorComesInSQLitesWords(t *testing.T) {
	query := Command(pair())
	for sql, want := range map[string]string{
		`SELEC 1`:               `near "SELEC": syntax error`,
		`SELECT (`:              `incomplete input`,
		`SELECT nope FROM pair`: `no such column: nope`,
		`SELECT * FROM pairs`:   `no such table: pairs (did you mean "pair"?)`,
		`SELECT abs(-9223372036854775806 - n) FROM pair`: `integer overflow`,
	} {
		if _, err := querytest.Run(t, query, sql); !fault.Is(err, fault.InvalidArgs) || err.Error() != want {
			t.Errorf("%s: got %v", sql, err)
		}
	}
}

func TestABrokenTableFailsOnlyItsQuery(t *testing.T) {
	query := Command(pair(),
		table("failing", func(context.Context, yielder) error { return errors.New("no disk") }),
		table("panicking", func(context.Context, yielder) error { panic("oops") }))
	for range SQLQueries + 1 {
		_, err := querytest.Run(t, query, "SELECT * FROM failing")
		wantFault(t, "failing", err, fault.ExecutionFailed, "read the table failing: no disk")
		_, err = querytest.Run(t, query, "SELECT * FROM panicking")
		wantFault(t, "panicking", err, fault.Internal, "oops")
	}
	querytest.MustRun(t, query, "SELECT * FROM pair")
}

func TestAQueryCanOnlySelect(t *testing.T) {
	query, dir := Command(pair()), t.TempDir()
	file := "'" + filepath.Join(dir, "made") + "'"
	const refused = "can only SELECT"
	for sql, says := range map[string]string{
		"ATTACH " + file + " AS other":                     refused,
		"VACUUM INTO " + file:                              refused,
		"VACUUM":                                           refused,
		"PRAGMA hard_heap_limit":                           refused,
		"EXPLAIN PRAGMA temp_store = FILE":                 refused,
		"SELECT * FROM pragma_database_list":               refused,
		"SELECT count(*) FROM PRAGMA_function_list()":      refused,
		"SELECT * FROM sqlite_dbpage":                      refused,
		"SELECT * FROM dbstat":                             refused,
		"CREATE TEMP TABLE t AS SELECT 1":                  refused,
		"CREATE VIRTUAL TABLE t USING pair":                refused,
		"WITH c AS (SELECT 1) DELETE FROM pair":            refused,
		"BEGIN":                                            refused,
		"DROP TABLE IF EXISTS t":                           refused,
		"SELECT load_extension(" + file + ")":              "not authorized to use function: load_extension",
		"SELECT json_patch('{}', '{}')":                    "not authorized to use function: json_patch",
		"SELECT 1; SELECT 2":                               "one statement",
		"-- SELECT 1":                                      "one statement",
		"SELECT ?":                                         "no parameters",
		"SELECT :name":                                     "no parameters",
		"SELECT * FROM write_file(" + file + ", 'x')":      "run a job",
		"SELECT * FROM mkdir(" + file + ")":                "run a job",
		"SELECT 1" + strings.Repeat(",1", rows.SQLColumns): "too many columns",
		"SELECT " + strings.Repeat("(", 50_000):            "",
		"SELECT 'a' LIKE '" + strings.Repeat("%", SQLPatternBytes+1) + "'": "pattern too complex",
	} {
		_, err := querytest.Run(t, query, sql)
		wantFault(t, sql, err, fault.InvalidArgs, says)
	}
	if made, _ := os.ReadDir(dir); len(made) > 0 {
		t.Errorf("a query made %v", made)
	}
}

func TestAnEndlessResultIsCutOffAndSaysSo(t *testing.T) {
	query := withLongTimeout()
	if got := querytest.MustRun(t, query, endless+"SELECT n FROM r"); len(got.Rows) != rows.SQLRows || got.Truncated != rows.RowLimit {
		t.Errorf("%d rows, cut by %q", len(got.Rows), got.Truncated)
	}
	got := querytest.MustRun(t, query, endless+"SELECT zeroblob(300000) FROM r")
	if got.Truncated != rows.ByteLimit || got.Summary != "2 rows, cut off at the limit on bytes" {
		t.Errorf("got %+v", got.Result)
	}
	result, err := commandtest.Run(t.Context(), query, `{"max_rows":3,"sql":"`+endless+`SELECT n FROM r"}`)
	if err != nil || string(result.Data) != `{"rows":3,"truncated":"rows"}` {
		t.Errorf("got %s, %v", result.Data, err)
	}
}

func TestAnEndlessQueryEndsAtTheTimeLimit(t *testing.T) {
	slow(t)
	e := newEngine(nil, reflect.TypeFor[sqlite.Backup]())
	e.timeout, e.overrun = time.Second, 20*time.Second
	_, err := querytest.Run(t, e.command(), endless+"SELECT count(*) FROM r")
	wantFault(t, "no row", err, fault.Timeout, "limit of 1s")
	if got := querytest.MustRun(t, e.command(), endless+"SELECT n FROM r WHERE n < 3"); got.String() != "[[1] [2]]" || got.Truncated != rows.TimeLimit {
		t.Errorf("got %s, cut by %q", got, got.Truncated)
	}
	// A query that had only been left behind would never give its database back.
	for range SQLQueries {
		select {
		case <-e.idle:
		case <-time.After(e.overrun):
			t.Fatal("a query still runs")
		}
	}
}

func TestQueriesWaitTheirTurnAndAJobEndsEvenIfItsQueryHangs(t *testing.T) {
	began, release := make(chan struct{}), make(chan struct{})
	e := newEngine([]Table{table("deaf", func(context.Context, yielder) error {
		began <- struct{}{}
		<-release
		return nil
	})}, reflect.TypeFor[sqlite.Backup]())
	e.overrun = time.Millisecond
	ctx, cancel := context.WithCancel(t.Context())
	var jobs sync.WaitGroup
	for range SQLQueries {
		jobs.Go(func() {
			if _, err := commandtest.Run(ctx, e.command(), `{"sql":"SELECT * FROM deaf"}`); !errors.Is(err, context.Canceled) {
				t.Errorf("a cancelled job gave %v", err)
			}
		})
		<-began
	}
	brief, stop := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer stop()
	if _, err := commandtest.Run(brief, e.command(), `{"sql":"SELECT 1"}`); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("one query too many gave %v", err)
	}
	cancel()
	jobs.Wait()
	close(release)
	querytest.MustRun(t, e.command(), "SELECT 1")
	for range SQLQueries {
		<-e.idle
	}
}

func TestHugeValuesAndTablesEndAtTheirLimits(t *testing.T) {
	query := withLongTimeout(table("flood", func(_ context.Context, yield yielder) error {
		for label := rows.String(strings.Repeat("x", 1000)); yield(rows.Int(1), label); {
			continue
		}
		return nil
	}))
	for sql, says := range map[string]string{
		"SELECT zeroblob(2000000000)":                                                           "string or blob too big",
		"SELECT length(randomblob(2000000))":                                                    "string or blob too big",
		"SELECT replace(hex(zeroblob(400000)), '0', hex(zeroblob(400000)))":                     "string or blob too big",
		"WITH RECURSIVE r(s) AS (SELECT 'x' UNION ALL SELECT s||s FROM r) SELECT max(s) FROM r": "string or blob too big",
		"SELECT count(*) FROM flood":                                                            "from its tables",
	} {
		_, err := querytest.Run(t, query, sql)
		wantFault(t, sql, err, fault.LimitExceeded, says)
	}
}

func TestMemoryIsLimitedAndGivenBack(t *testing.T) {
	slow(t)
	query := withLongTimeout()
	// It is finite, and would succeed if a sort could spill to a file.
	const sort = "SELECT n, zeroblob(100000)||n FROM (SELECT n FROM r LIMIT 2000) ORDER BY 2"
	_, err := querytest.Run(t, query, endless+sort)
	wantFault(t, sort, err, fault.LimitExceeded, "out of memory")
	if got := querytest.MustRun(t, query, endless+"SELECT 0, 0 UNION ALL SELECT * FROM ("+sort+" LIMIT 1999)"); len(got.Rows) != 1 || got.Truncated != rows.MemoryLimit {
		t.Errorf("%d rows, cut by %q", len(got.Rows), got.Truncated)
	}
	tls := libc.NewTLS()
	defer tls.Close()
	if used, most := sqlite3.Xsqlite3_memory_used(tls), sqlite3.Xsqlite3_memory_highwater(tls, 0); used > 4096 || most > SQLHeapBytes+SQLValueBytes {
		t.Errorf("SQLite holds %d bytes, and held %d", used, most)
	}
}

func TestTheReplacedFunctionsAnswerAsSQLitesOwn(t *testing.T) {
	values := []string{"NULL", "''", "'é'", "'aébéa'", "'ae'", "'a'", "1", "-121", "1.5", "x'61'", "CAST('éa' AS BLOB)"}
	query, own := Command(), openPlain(t)
	for _, call := range []string{"instr(a,b)", "replace(a,b,'<>')", "trim(a,b)", "ltrim(a,b)", "rtrim(a,b)", "trim(a)"} {
		list := "(VALUES (" + strings.Join(values, "),(") + "))"
		sql := "SELECT group_concat(quote(" + call + "), ' ') FROM (SELECT x.column1 a, y.column1 b FROM " + list + " x CROSS JOIN " + list + " y)"
		got := querytest.MustRun(t, query, sql).Rows[0][0].Text()
		var want string
		if err := own.QueryRow(sql).Scan(&want); err != nil || !slices.Equal(strings.Fields(got), strings.Fields(want)) {
			t.Errorf("%s: %v\n got %s\nwant %s", call, err, got, want)
		}
	}
}

func TestSearchingALongTextForALongTextEnds(t *testing.T) {
	const sql = `SELECT instr(a, b), length(replace(a, b, '')), length(trim(a, c)) FROM (SELECT
		hex(zeroblob(500000)) a, hex(zeroblob(250000))||'1' b, printf('%.*c0', 80000, 'x') c)`
	if got := querytest.MustRun(t, Command(), sql); got.String() != "[[0 1000000 0]]" {
		t.Errorf("got %s", got)
	}
}

func TestBeesFunctionsTakeALineApart(t *testing.T) {
	const sql = `SELECT get(l, 0, 'TEXT', ''), get(l, 1, 'INT', 0), get(l, -1, 'REAL', 0), get(l, 9, 'INT', 7),
		split_csv('a, ''b,c'',,d'), split_timespan(' 01:02:03') FROM (SELECT split_space(' sda  12 0.5') l)`
	if got := querytest.MustRun(t, Command(), sql); got.String() != `[["sda" 12 0.5 7 "[\"a\",\"b,c\",\"\",\"d\"]" 3723]]` {
		t.Errorf("got %s", got)
	}
	_, err := querytest.Run(t, Command(), `SELECT get(split_space('a'), 0, 'INT', 0)`)
	wantFault(t, "get", err, fault.InvalidArgs, `"a" is not of type INT`)
}

func FuzzSplitCSV(f *testing.F) {
	f.Add("a, 'b,c',,d'")
	f.Fuzz(func(t *testing.T, line string) {
		fields, commas := splitCSV(line), strings.Count(line, ",")
		if len(fields)-1+strings.Count(strings.Join(fields, " "), ",") != commas {
			t.Fatalf("%q lost or gained a comma", fields)
		}
	})
}

// openPlain opens SQLite as it comes.
func openPlain(t *testing.T) *sql.DB {
	limited := limitHeap()
	db, err := sql.Open("sqlite", ":memory:")
	if err = errors.Join(limited, err); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = db.Close() })
	return db
}
