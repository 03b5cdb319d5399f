package sqlquery

import (
	"errors"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/rows"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// The agent and a query's child process exchange these messages as JSON. Both are the same program, so the format
// has no version. The agent sends a statement. The child then sends childMessages, and the agent answers each
// tableRead with tableReplies.

type statement struct {
	SQL     string
	MaxRows int
	Tables  []tableOutline
}

// tableOutline is a table without its rows.
type tableOutline struct {
	Name    string
	Columns []rows.Column
	Extra   int
	Params  []string
	// Refusal is set if the query may not use the table.
	Refusal *agentv1.Error
}

// childMessage has one of its fields set.
type childMessage struct {
	// Line is the next line of the result.
	Line []byte        `json:",omitempty"`
	Read *tableRead    `json:",omitempty"`
	End  *statementEnd `json:",omitempty"`
}

type tableRead struct {
	// Table is an index into the statement's Tables.
	Table int
	Args  []rows.Value
}

// tableReply is a row, or the end of a table.
type tableReply struct {
	Row   []rows.Value   `json:",omitempty"`
	End   bool           `json:",omitempty"`
	Error *agentv1.Error `json:",omitempty"`
}

type statementEnd struct {
	Truncated rows.Limit
	NoMemory  bool
	Error     *agentv1.Error
}

func (e *statementEnd) err() error {
	if e.NoMemory {
		return errNoMemory
	}
	return errorFromWire(e.Error)
}

func errorToWire(err error) *agentv1.Error {
	if _, ours := errors.AsType[*fault.Error](err); err != nil && !ours {
		err = fault.New(fault.ExecutionFailed, "%w", err)
	}
	return fault.From(err).Proto()
}

func errorFromWire(e *agentv1.Error) error {
	if e == nil {
		return nil
	}
	return fault.FromProto(e)
}
