package query

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/rows"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// nameColumn is the first column of every result.
const nameColumn = "agent"

// partBytes is the size at which a message of rows is sent. It is well below gRPC's usual limit.
const partBytes = 256 << 10

var types = map[rows.Type]apiv1.QueryType{
	rows.Text: apiv1.QueryType_QUERY_TYPE_TEXT, rows.Integer: apiv1.QueryType_QUERY_TYPE_INTEGER,
	rows.Real: apiv1.QueryType_QUERY_TYPE_REAL, rows.Blob: apiv1.QueryType_QUERY_TYPE_BLOB,
}

// forward sends what a server has said. It fails only if the caller has gone.
func (r *run) forward(ctx context.Context, h *host, u update) error {
	defer r.usage.unsent.Release(r.by.Holder(), u.size)
	if ctx.Err() != nil { // otherwise the caller's leaving would be reported as the server's failure
		return ctx.Err()
	}
	for _, chunk := range u.chunks {
		if h.outcome.GetError() != nil || h.outcome.GetCutOff() != "" {
			break
		}
		complete, unreadable := h.reader.Feed(chunk)
		if err := r.sendColumns(h); err != nil {
			return err
		}
		if h.outcome.GetError() == nil {
			h.outcome.Error = fault.From(unreadable).Proto()
			if err := r.sendRows(h, complete); err != nil {
				return err
			}
		}
	}
	if !u.ended {
		return nil
	}
	r.conclude(h, u)
	return r.send(&apiv1.QueryResponse{Part: &apiv1.QueryResponse_Host{Host: h.outcome}})
}

// sendColumns sends the columns of the first server that has any, and fails any
// later server whose columns have other names.
func (r *run) sendColumns(h *host) error {
	own := h.reader.Columns()
	if h.checked || own == nil {
		return nil
	}
	h.checked = true
	if r.columns != nil {
		if !slices.EqualFunc(own, r.columns, func(a, b rows.Column) bool { return a.Name == b.Name }) {
			h.outcome.Error = fault.New(fault.Conflict,
				"its columns are not those of the first server to answer, as between versions of the agent; name the columns in place of *").Proto()
		}
		return nil
	}
	r.columns = own
	columns := []*apiv1.QueryColumn{{Name: nameColumn, Type: apiv1.QueryType_QUERY_TYPE_TEXT}}
	for _, c := range own {
		columns = append(columns, &apiv1.QueryColumn{Name: c.Name, Type: types[c.Type]})
	}
	return r.send(&apiv1.QueryResponse{Part: &apiv1.QueryResponse_Columns{Columns: &apiv1.QueryColumns{Columns: columns}}})
}

func (r *run) sendRows(h *host, complete [][]rows.Value) error {
	name := valueOf(rows.String(h.name))
	for len(complete) > 0 && h.outcome.GetCutOff() == "" {
		part := new(apiv1.QueryRows)
		for start := r.bytesSent; len(complete) > 0 && r.bytesSent-start < partBytes; complete = complete[1:] {
			row := &apiv1.QueryRow{Values: append(make([]*apiv1.QueryValue, 0, 1+len(complete[0])), name)}
			for _, v := range complete[0] {
				row.Values = append(row.Values, valueOf(v))
			}
			h.outcome.CutOff = r.count(proto.Size(row))
			if h.outcome.GetCutOff() != "" {
				break
			}
			part.Rows = append(part.Rows, row)
		}
		h.outcome.Rows += uint64(len(part.GetRows()))
		if len(part.GetRows()) > 0 {
			if err := r.send(&apiv1.QueryResponse{Part: &apiv1.QueryResponse_Rows{Rows: part}}); err != nil {
				return err
			}
		}
	}
	return nil
}

// count adds a row to the totals. If the row does not fit, count returns the limit that it would exceed.
func (r *run) count(size int) (limit string) {
	switch {
	case r.limitReached.Load() != nil:
		return *r.limitReached.Load()
	case r.rowsSent == r.maxRows:
		limit = fmt.Sprintf("all the servers together reached the limit of %d rows", r.maxRows)
	case r.bytesSent+size > r.maxBytes:
		limit = fmt.Sprintf("all the servers together reached the limit of %d bytes", r.maxBytes)
	default:
		r.rowsSent++
		r.bytesSent += size
		return ""
	}
	r.limitReached.Store(new(limit))
	return limit
}

// conclude completes a server's outcome once its job has ended.
func (r *run) conclude(h *host, u update) {
	switch state := u.job.GetState(); {
	case h.outcome.GetError() != nil:
	case u.err != nil:
		h.outcome.Error = fault.From(u.err).Proto()
	case u.job == nil:
		h.outcome.CutOff = "it was not asked: " + *r.limitReached.Load()
	case state == apiv1.JobState_JOB_STATE_SUCCEEDED:
		if h.outcome.GetCutOff() == "" {
			data, _ := u.job.GetResult().GetData().MarshalJSON() // End refuses anything that is not a summary
			summary, err := h.reader.End(data)
			h.outcome.Error = fault.From(err).Proto()
			h.outcome.CutOff = cutOffReason(summary.Truncated)
		}
	case u.job.GetError() != nil:
		h.outcome.Error = u.job.GetError()
	default:
		h.outcome.Error = fault.New(fault.ExecutionFailed,
			"its job is %s", strings.ToLower(strings.TrimPrefix(state.String(), "JOB_STATE_"))).Proto()
	}
}

func cutOffReason(limit rows.Limit) string {
	switch limit {
	case "":
		return ""
	case rows.RowLimit:
		return fmt.Sprintf("it reached the limit of %d rows for one server", rows.SQLRows)
	case rows.ByteLimit:
		return fmt.Sprintf("it reached the limit of %d bytes for one server", rows.SQLResultBytes)
	}
	return fmt.Sprintf("it reached the server's limit on %.32s", string(limit))
}

func valueOf(v rows.Value) *apiv1.QueryValue {
	value := new(apiv1.QueryValue)
	switch v.Type() {
	case rows.Text:
		value.Value = &apiv1.QueryValue_Text{Text: v.Text()}
	case rows.Integer:
		value.Value = &apiv1.QueryValue_Integer{Integer: v.Int()}
	case rows.Real:
		value.Value = &apiv1.QueryValue_Real{Real: v.Float()}
	case rows.Blob:
		value.Value = &apiv1.QueryValue_Blob{Blob: v.Bytes()}
	}
	return value
}
