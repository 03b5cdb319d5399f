package sqlquery

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"os"
	"os/exec"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/rows"
)

// runInChild runs a query's statement in a child process, which is killed when the query's context ends. The child
// only computes. This process reads the tables, because they belong to the agent. The child is gone on return.
func runInChild(sources []source, q *query) (rows.Summary, error) {
	cmd := childCommand(q.ctx)
	to, from, err := startWithPipes(cmd)
	if err != nil {
		return rows.Summary{}, fault.New(fault.ExecutionFailed,
			"cannot start the query's process: %w; check the server's free memory and its limit on processes", err)
	}
	defer to.Close()
	defer from.Close()
	c := &child{sources: sources, query: q, out: bufio.NewWriter(to)}
	end, err := c.serve(json.NewDecoder(from))
	_ = cmd.Process.Kill() // It may have exited already.
	_ = cmd.Wait()         // ProcessState says how it ended.
	summary := rows.Summary{Rows: max(0, c.lines-1)}
	if err != nil {
		return summary, fault.New(fault.ExecutionFailed,
			"the query's process ended early (%s): %w; see the agent's log, and whether the server is out of memory",
			cmd.ProcessState, err)
	}
	summary.Truncated = end.Truncated
	return summary, end.err()
}

func childCommand(ctx context.Context) *exec.Cmd {
	cmd := exec.CommandContext(ctx, ownProgram, childFlag)
	cmd.Args[0] = os.Args[0]
	cmd.Stderr = os.Stderr
	return cmd
}

// startWithPipes starts cmd, and returns our ends of its descriptors fromParentFD and toParentFD.
func startWithPipes(cmd *exec.Cmd) (to, from *os.File, err error) {
	childIn, to, inErr := os.Pipe()
	from, childOut, outErr := os.Pipe()
	defer childIn.Close()
	defer childOut.Close()
	cmd.ExtraFiles = []*os.File{childIn, childOut}
	err = errors.Join(inErr, outErr)
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		_ = to.Close()
		_ = from.Close()
		return nil, nil, err
	}
	return to, from, nil
}

// child is a query's child process, as the agent sees it.
type child struct {
	sources []source
	query   *query
	out     *bufio.Writer
	// lines counts the lines of the result so far. The first line lists the columns.
	lines int
}

// serve sends the statement, and then acts on the child's messages until the statement has ended.
func (c *child) serve(in *json.Decoder) (*statementEnd, error) {
	err := c.sendStatement()
	for err == nil {
		var m childMessage
		err = in.Decode(&m)
		switch {
		case err != nil:
		case m.End != nil:
			return m.End, nil
		case m.Read != nil:
			err = c.sendTable(m.Read)
		default:
			c.lines++
			_, err = c.query.out.to.Write(m.Line)
		}
	}
	return nil, err
}

func (c *child) sendStatement() error {
	s := statement{SQL: c.query.sql, MaxRows: c.query.out.maxRows}
	for _, t := range c.sources {
		s.Tables = append(s.Tables, tableOutline{
			Name: t.Name, Columns: t.Columns, Extra: t.Extra, Params: t.params,
			Refusal: errorToWire(t.checkAllowed(c.query)),
		})
	}
	return errors.Join(json.NewEncoder(c.out).Encode(s), c.out.Flush())
}

func (c *child) sendTable(read *tableRead) error {
	// SQLite runs a caller's text, so the child is not trusted to have checked what the query may read.
	var s *source
	if read.Table >= 0 && read.Table < len(c.sources) {
		s = &c.sources[read.Table]
	}
	if s == nil || len(read.Args) != len(s.params) || s.checkAllowed(c.query) != nil {
		return errors.New("it asked for a table that the query may not read")
	}
	all, readErr := c.query.read(s, read.Args)
	out := json.NewEncoder(c.out)
	for _, row := range all {
		if err := out.Encode(tableReply{Row: row}); err != nil {
			return err
		}
	}
	return errors.Join(out.Encode(tableReply{End: true, Error: errorToWire(readErr)}), c.out.Flush())
}
