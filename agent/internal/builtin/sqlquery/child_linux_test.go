package sqlquery

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"reflect"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"modernc.org/sqlite"

	"github.com/yakgate/yakgate/agent/commands/commandtest"
	"github.com/yakgate/yakgate/agent/internal/abandon"
	"github.com/yakgate/yakgate/agent/internal/builtin/sqlquery/querytest"
	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/rows"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// The test program can be a query's child. Tests run their queries in this process unless they use inChild.
func TestMain(m *testing.M) {
	Init()
	canStartChild.Store(false)
	m.Run()
}

func inChild(tables ...Table) *engine {
	e := newEngine(tables, reflect.TypeFor[sqlite.Backup]())
	e.inChild = true
	e.timeout = 5 * time.Minute
	return e
}

func children() (pids []int) {
	for _, pid := range process.IDs() {
		if p, ok := process.Inspect(pid); ok && p.Parent == int64(os.Getpid()) {
			pids = append(pids, pid)
		}
	}
	return pids
}

// endlessRow reads the table "began", and then takes hours over a single row.
var endlessRow = "SELECT max(" + strings.Repeat("a LIKE p, ", 100) + "0)" +
	strings.Repeat(" + max("+strings.Repeat("a LIKE p, ", 100)+"0)", 50) +
	" FROM (SELECT hex(zeroblob(500000 * n)) a, '%' || hex(zeroblob(250)) || '1' p FROM began LIMIT 1)"

func announcing(began chan<- struct{}) Table {
	return table("began", func(_ context.Context, yield yielder) error {
		yield(rows.Int(1))
		began <- struct{}{}
		return nil
	})
}

func TestAChildProcessAnswersAsThisProcessDoes(t *testing.T) {
	tables := []Table{pair(), table("failing", func(context.Context, yielder) error { return errors.New("no disk") })}
	here, there := withLongTimeout(tables...), inChild(tables...).command()
	describe := func(a querytest.Answer, err error) string {
		return fmt.Sprint(a, a.Columns, a.Summary, a.Changed, string(a.Data), fault.From(err).Proto())
	}
	for _, sql := range []string{
		`SELECT *, rare, 9223372036854775807, 1e999, x'00ff', CAST(x'61ff' AS TEXT) FROM pair`,
		`SELECT * FROM pair WHERE n = 3`,
		`SELECT line, length(content) FROM pair p, shell('echo ' || p.n), read_file('/proc/version', 0, 3)`,
		`SELECT * FROM shell WHERE script = 'true'`,
		`SELECT * FROM failing`,
		`SELECT * FROM pairs`,
		endless + `SELECT zeroblob(300000) FROM r`,
		endless + `SELECT n, zeroblob(1000000)||n FROM r ORDER BY 2`,
	} {
		if got, want := describe(querytest.Run(t, there, sql)), describe(querytest.Run(t, here, sql)); got != want {
			t.Errorf("%s:\n got %.500s\nwant %.500s", sql, got, want)
		}
	}
}

func TestAQueryThatNeverEndsWithinOneRowLosesItsSlotAndItsProcess(t *testing.T) {
	began := make(chan struct{})
	e := inChild(announcing(began))
	args := expect.Must(json.Marshal(map[string]string{"sql": endlessRow}))
	ctx, cancel := context.WithCancel(t.Context())
	var jobs sync.WaitGroup
	for range SQLQueries {
		jobs.Go(func() {
			if _, err := commandtest.Run(ctx, e.command(), string(args)); !errors.Is(err, context.Canceled) {
				t.Errorf("a cancelled job gave %v", err)
			}
		})
		<-began
	}
	time.Sleep(100 * time.Millisecond) // The test passes without this, but might stop a query before its row.
	cancel()
	jobs.Wait()
	if left := children(); len(e.idle) != SQLQueries || len(left) > 0 {
		t.Fatalf("%d of %d slots are free, and the processes %v are left", len(e.idle), SQLQueries, left)
	}
}

// lineWatcher is a job's standard output.
type lineWatcher func(line []byte)

func (w lineWatcher) Write(line []byte) (int, error) {
	w(line)
	return len(line), nil
}

func TestTheRowsBeforeAChildIsKilledAreKeptAndCounted(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	stopAtSecondRow := func(line []byte) {
		if string(line) == "[2]\n" {
			cancel()
		}
	}
	q := &query{ctx: ctx, sql: endless + "SELECT n FROM r WHERE n < 3", out: result{to: lineWatcher(stopAtSecondRow)}}
	if summary, err := runInChild(nil, q); summary.Rows != 2 || err == nil {
		t.Errorf("got %+v, %v", summary, err)
	}
}

func TestAChildThatIsKilledFailsOnlyItsQuery(t *testing.T) {
	query := inChild(table("killer", func(context.Context, yielder) error {
		return syscall.Kill(children()[0], syscall.SIGKILL)
	})).command()
	_, err := querytest.Run(t, query, "SELECT * FROM killer")
	wantFault(t, "killer", err, fault.ExecutionFailed, "the query's process ended early (signal: killed)")
	querytest.MustRun(t, query, "SELECT 1")
}

func TestAChildStopsWhenItsParentIsGone(t *testing.T) {
	// The query asks for a table, and the parent's end of the pipe closes before any answer.
	request := expect.Must(json.Marshal(statement{
		SQL: "SELECT * FROM t", Tables: []tableOutline{{Name: "t", Columns: Columns("n integer")}},
	}))
	cmd := childCommand(t.Context())
	to, from, err := startWithPipes(cmd)
	expect.OK(err)
	defer from.Close()
	expect.Must(to.Write(request))
	expect.Must(from.Read(make([]byte, 1)))
	expect.OK(to.Close())
	expect.Must(io.ReadAll(from))
	expect.OK(cmd.Wait())
}

func TestATableThatBlocksCostsNoSlotAndIsRefusedAfterAWhile(t *testing.T) {
	for name, child := range map[string]bool{"in a child": true, "in this process": false} {
		t.Run(name, func(t *testing.T) {
			began, release := make(chan struct{}), make(chan struct{})
			e := inChild(table("deaf", func(context.Context, yielder) error {
				select {
				case began <- struct{}{}:
				case <-release:
				}
				<-release
				return nil
			}))
			e.inChild = child
			for range abandon.AbandonedCalls / SQLQueries {
				ctx, cancel := context.WithCancel(t.Context())
				var jobs sync.WaitGroup
				for range SQLQueries {
					jobs.Go(func() { _, _ = commandtest.Run(ctx, e.command(), `{"sql":"SELECT * FROM deaf"}`) })
					<-began
				}
				cancel()
				jobs.Wait()
				testbed.Eventually(t, "all slots to be free", func() bool { return len(e.idle) == SQLQueries })
			}
			querytest.MustRun(t, e.command(), "SELECT count(*) FROM table_columns")
			_, err := querytest.Run(t, e.command(), "SELECT * FROM deaf")
			wantFault(t, "deaf", err, fault.Unavailable, "the table deaf is blocked")
			close(release)
			testbed.Eventually(t, "the table to be read again", func() bool {
				return expect.Err(querytest.Run(t, e.command(), "SELECT * FROM deaf")) == nil
			})
		})
	}
}
