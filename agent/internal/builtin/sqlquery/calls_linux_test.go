package sqlquery

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/yakgate/yakgate/agent/commands/commandtest"
	"github.com/yakgate/yakgate/agent/internal/builtin/sqlquery/querytest"
	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/internal/base/fault"
)

func TestShellGivesLinesAndRunsOnceForEachScript(t *testing.T) {
	query, witness := Command(pair()), filepath.Join(t.TempDir(), "witness")
	for sql, want := range map[string]string{
		`SELECT * FROM shell("echo Hello", 10) WHERE line_num = 0`:                  `[["Hello" 0]]`,
		`SELECT * FROM shell('printf "a\r\n\nb"; echo no >&2; exit 3')`:             `[["a" 0] ["" 1] ["b" 2]]`,
		`SELECT line FROM shell('echo ' || p.n, 5), pair p`:                         `[["1"] ["2"]]`,
		`SELECT line FROM pair CROSS JOIN shell('echo x | tee -a ` + witness + `')`: `[["x"] ["x"]]`,
	} {
		if got := querytest.MustRun(t, query, sql); got.String() != want || !got.Changed {
			t.Errorf("%s: got %s, %+v", sql, got, got.Result)
		}
	}
	if marks, _ := os.ReadFile(witness); string(marks) != "x\n" {
		t.Errorf("the script left %q", marks)
	}
}

func TestAShellThatHangsOrFloodsIsEnded(t *testing.T) {
	slow(t)
	for call, code := range map[string]fault.Code{"'sleep 600', 1": fault.Timeout, "'yes'": fault.LimitExceeded, "'trap exit TERM; echo a; sleep 600 & wait', 1": fault.Timeout} {
		var group int
		job := &commandtest.Job{OnTrack: func(pgid int) error { group = pgid; return nil }}
		result, err := job.Run(t.Context(), Command(), `{"sql":"SELECT * FROM shell(`+call+`)"}`)
		wantFault(t, call, err, code, "shell")
		if _, alive := process.Find(group); alive || group == 0 || !result.Changed {
			t.Errorf("%s: group %d, alive %v, %+v", call, group, alive, result)
		}
	}
}

func TestShellAndReadFileAreOfferedOnlyToAJobThatHadLeaveForThem(t *testing.T) {
	witness := filepath.Join(t.TempDir(), "witness")
	for _, sql := range []string{
		`SELECT * FROM shell WHERE script = 'touch ` + witness + `'`,
		`SELECT * FROM read_file('/proc/version'), shell WHERE script = 'touch ` + witness + `'`,
		`SELECT * FROM read_file WHERE path = '/proc/version'`,
	} {
		_, err := querytest.Run(t, Command(), sql)
		wantFault(t, sql, err, fault.InvalidArgs, "in parentheses")
	}
	if _, err := os.Stat(witness); err == nil {
		t.Error("a script ran")
	}
}

func TestReadFileGivesAPartOfARegularFile(t *testing.T) {
	query, dir := Command(), t.TempDir()
	for _, err := range []error{
		os.WriteFile(dir+"/digits", []byte("0123456789"), 0o600),
		os.WriteFile(dir+"/large", make([]byte, SQLValueBytes+1), 0o600),
		syscall.Mkfifo(dir+"/pipe", 0o600),
	} {
		if err != nil {
			t.Fatal(err)
		}
	}
	for args, want := range map[string]string{
		"": "0123456789", ", 2, 3": "234", ", -4, 99": "6789", ", -99, 2": "01", ", 8, -1": "89", ", 9223372036854775000, 5": "",
	} {
		got := querytest.MustRun(t, query, "SELECT * FROM read_file('"+dir+"/digits'"+args+")")
		if row := got.Rows[0]; row[0].Text() != dir+"/digits" || row[1].Int() != 10 || row[2].Text() != want || got.Changed {
			t.Errorf("%s: got %s", args, got)
		}
	}
	if got := querytest.MustRun(t, query, "SELECT content FROM read_file('/proc/self/stat')"); !strings.HasPrefix(got.Rows[0][0].Text(), strconv.Itoa(os.Getpid())+" (") {
		t.Errorf("a file with no size gave %s", got)
	}
	for args, want := range map[string]struct {
		code fault.Code
		says string
	}{
		"'DIR/large'":       {fault.LimitExceeded, "a start and a size"},
		"'DIR/pipe'":        {fault.InvalidArgs, "not a regular file"},
		"'DIR'":             {fault.InvalidArgs, "not a regular file"},
		"'DIR/none'":        {fault.ExecutionFailed, "no such file"},
		"'digits'":          {fault.InvalidArgs, "absolute path"},
		"":                  {fault.InvalidArgs, "absolute path"},
		"'DIR/digits', 'a'": {fault.InvalidArgs, "whole number"},
	} {
		_, err := querytest.Run(t, query, fmt.Sprintf("SELECT * FROM read_file(%s)", strings.ReplaceAll(args, "DIR", dir)))
		wantFault(t, args, err, want.code, want.says)
	}
}
