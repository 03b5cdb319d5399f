package rows

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/yakgate/yakgate/internal/base/fault"
)

type header struct {
	Columns []Column `json:"columns"`
}

// ErrCutOff says that a row was left out, and that the result ends before it.
var ErrCutOff = errors.New("the result is cut off")

// Writer writes one result, a whole line at a time, within the limits.
type Writer struct {
	to            io.Writer
	maxRows, room int
	line          []byte
	summary       Summary
}

// NewWriter writes the columns. A maxRows above 0 lowers the limit on rows.
func NewWriter(to io.Writer, columns []Column, maxRows int) (*Writer, error) {
	line, err := json.Marshal(header{columns})
	if err != nil {
		return nil, err
	}
	if maxRows <= 0 || maxRows > SQLRows {
		maxRows = SQLRows
	}
	w := &Writer{to: to, maxRows: maxRows, room: SQLResultBytes - len(line) - 1}
	if w.room < 0 {
		return nil, fault.New(fault.LimitExceeded, "the names of the columns are over the limit of %d bytes for a result; shorten them with AS", SQLResultBytes)
	}
	_, err = to.Write(append(line, '\n'))
	return w, err
}

// Write writes a row, or returns ErrCutOff if a limit leaves no room for it.
func (w *Writer) Write(row []Value) error {
	if w.summary.Truncated != "" {
		return ErrCutOff
	}
	if w.summary.Rows == w.maxRows {
		w.summary.Truncated = RowLimit
		return ErrCutOff
	}
	w.line = append(w.line[:0], '[')
	for i, v := range row {
		if i > 0 {
			w.line = append(w.line, ',')
		}
		w.line = v.appendJSON(w.line)
		if len(w.line)+len("]\n") > w.room {
			w.summary.Truncated = ByteLimit
			return ErrCutOff
		}
	}
	w.line = append(w.line, "]\n"...)
	w.room -= len(w.line)
	w.summary.Rows++
	_, err := w.to.Write(w.line)
	return err
}

// Summary describes what has been written so far.
func (w *Writer) Summary() Summary { return w.summary }

// Reader reads one result from chunks that may be split anywhere. It validates all its input, and buffers at most
// one line. The zero Reader is ready to use.
type Reader struct {
	columns    []Column
	partial    []byte
	size, rows int
	err        error
}

// Columns returns nil until the first line has been read.
func (r *Reader) Columns() []Column { return r.columns }

// Feed returns the rows that a chunk completes. Each row has one value for each column. On an error, Feed also
// returns the valid rows before the error. Every later call returns the same error.
func (r *Reader) Feed(chunk []byte) ([][]Value, error) {
	var complete [][]Value
	for line := range bytes.Lines(chunk) {
		r.size += len(line)
		if r.err == nil && r.size > SQLResultBytes {
			r.fail(fmt.Errorf("it is over the limit of %d bytes", SQLResultBytes))
		}
		if r.err != nil {
			break
		}
		r.partial = append(r.partial, line...)
		if line[len(line)-1] != '\n' {
			break
		}
		if r.columns == nil {
			r.readColumns()
		} else if row := r.readRow(); row != nil {
			complete = append(complete, row)
		}
		r.partial = r.partial[:0]
	}
	return complete, r.err
}

func (r *Reader) readColumns() {
	var h header
	if err := json.Unmarshal(r.partial, &h); err != nil || len(h.Columns) == 0 || len(h.Columns) > SQLColumns {
		r.fail(fmt.Errorf("its first line is not a list of 1 to %d columns", SQLColumns))
		return
	}
	for i, c := range h.Columns {
		if c.Type != Integer && c.Type != Real && c.Type != Text && c.Type != Blob {
			h.Columns[i].Type = Unknown
		}
	}
	r.columns = h.Columns
}

func (r *Reader) readRow() []Value {
	row := make([]Value, 0, len(r.columns))
	switch err := json.Unmarshal(r.partial, &row); {
	case err != nil:
		r.fail(fmt.Errorf("row %d: %w", r.rows+1, err))
	case len(row) != len(r.columns):
		r.fail(fmt.Errorf("row %d has %d values for %d columns", r.rows+1, len(row), len(r.columns)))
	default:
		r.rows++
		return row
	}
	return nil
}

// End takes the result data of a job that succeeded. It fails unless the Reader got every row that the agent wrote.
func (r *Reader) End(data []byte) (Summary, error) {
	var s Summary
	switch err := json.Unmarshal(data, &s); {
	case r.err != nil:
	case err != nil:
		r.fail(fmt.Errorf("its summary: %w", err))
	case r.columns == nil || len(r.partial) > 0 || s.Rows != r.rows:
		r.fail(fmt.Errorf("it ends early or late: %d whole rows came, of %d", r.rows, s.Rows))
	}
	return s, r.err
}

func (r *Reader) fail(cause error) {
	r.err = fault.New(fault.ExecutionFailed, "the agent's result cannot be read: %w", cause)
}
