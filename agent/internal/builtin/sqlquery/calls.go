package sqlquery

import (
	"bytes"
	"context"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/builtin/shell"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/rows"
)

// tableFunctions returns the tables of Bee's SQL dialect that take arguments.
func tableFunctions() []source {
	onlyIf := func(allowed bool, usage string) error {
		if allowed {
			return nil
		}
		return fault.Field("sql", "this table takes its arguments in parentheses: %s", usage)
	}
	unsupported := func(name string) source {
		return source{Table: Table{Name: name}, refuse: func(*query) error {
			return fault.Field("sql", "%s changes the server, which a query does not; run a job, such as CONFIG_APPLY or SHELL", name)
		}}
	}
	return []source{
		{
			Table:  Table{Name: "shell", Columns: Columns("line text, line_num integer")},
			params: []string{"script", "timeout"}, call: runShell, changes: true,
			refuse: func(q *query) error { return onlyIf(q.mayRun, "shell('uptime', 10)") },
		},
		{
			Table:  Table{Name: "read_file", Columns: Columns("file_path text, file_size integer, content blob")},
			params: []string{"path", "start_index", "size"}, call: readFile,
			refuse: func(q *query) error { return onlyIf(q.mayRead, "read_file('/etc/hosts', 0, 1024)") },
		},
		unsupported("write_file"), unsupported("mkdir"),
	}
}

// intArg parses an integer argument. It returns otherwise if the argument was left out.
func intArg(v rows.Value, what string, otherwise int64) (int64, error) {
	if v.IsNull() {
		return otherwise, nil
	}
	n, err := strconv.ParseInt(asText(toDriver(v)), 10, 64)
	if err != nil {
		return 0, fault.Field("sql", "%s must be a whole number, not %.40s", what, v.String())
	}
	return n, nil
}

func runShell(q *query, args []rows.Value, yield yielder) error {
	script := args[0].Text()
	if strings.TrimSpace(script) == "" || strings.ContainsRune(script, 0) {
		return fault.Field("sql", "shell takes a text to run, with no NUL in it: shell('uptime', 10)")
	}
	seconds, err := intArg(args[1], "the timeout of shell", 0)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(q.ctx)
	defer cancel()
	if seconds > 0 && seconds < int64(SQLTime/time.Second) {
		defer time.AfterFunc(time.Duration(seconds)*time.Second, cancel).Stop()
	}
	out := &capturingJob{Job: q.job, room: SQLTableBytes - int(q.readBytes.Load()), stop: cancel}
	q.ran.Store(true)
	_, err = shell.RunWithEnv(ctx, out, script, q.shellEnv)
	switch {
	case out.room < 0:
		q.readBytes.Add(SQLTableBytes) // The caller reports the limit.
		return nil
	case ctx.Err() != nil: // A script that traps the signal ends with no error, and its output is incomplete.
		return fault.New(fault.Timeout, "shell was stopped at its timeout of %d s; give it longer if it needs that", seconds)
	case err != nil:
		return err
	}
	var number int64
	for line := range bytes.Lines(out.text) {
		line = bytes.TrimSuffix(bytes.TrimSuffix(line, []byte("\n")), []byte("\r"))
		if q.skipBlankLines && len(bytes.TrimSpace(line)) == 0 {
			continue
		}
		if !yield(rows.String(string(line)), rows.Int(number)) {
			break
		}
		number++
	}
	return nil
}

// capturingJob buffers a script's output, because the real job's standard output carries the query's result.
type capturingJob struct {
	command.Job
	text []byte
	room int // how many more bytes fit, or -1 once the output has overflowed
	stop func()
}

func (c *capturingJob) Stdout() io.Writer { return c }
func (c *capturingJob) Stderr() io.Writer { return io.Discard }

func (c *capturingJob) Write(p []byte) (int, error) {
	c.room = max(c.room-len(p), -1)
	if c.room < 0 {
		c.stop()
	} else {
		c.text = append(c.text, p...)
	}
	return len(p), nil
}

func readFile(_ *query, args []rows.Value, yield yielder) error {
	path := args[0].Text()
	if !filepath.IsAbs(path) {
		return fault.Field("sql", "read_file takes an absolute path: read_file('/etc/hosts', 0, 1024)")
	}
	start, err := intArg(args[1], "the start of read_file", 0)
	if err != nil {
		return err
	}
	size, err := intArg(args[2], "the size of read_file", -1)
	if err != nil {
		return err
	}
	// Check the type before opening: opening a device can have side effects, and opening a pipe blocks.
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	if !info.Mode().IsRegular() {
		return fault.Field("sql", "%q is not a regular file, and read_file reads no other", path)
	}
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	if start < 0 {
		start = max(0, info.Size()+start)
	}
	// Read one byte past the limit to detect a larger file. Stat cannot tell, because files in /proc report size 0.
	if size < 0 || size > SQLValueBytes {
		size = SQLValueBytes + 1
	}
	content, err := io.ReadAll(io.NewSectionReader(file, start, size))
	if err != nil {
		return err
	}
	if len(content) > SQLValueBytes {
		return fault.New(fault.LimitExceeded, "%q is over the limit of %d bytes for one value; give read_file a start and a size", path, SQLValueBytes)
	}
	yield(rows.String(path), rows.Int(info.Size()), rows.Bytes(content))
	return nil
}
