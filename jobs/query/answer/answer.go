// Package answer formats the stream of a query for its readers: as text, and as the
// one JSON document that REST and the command line share. A result that lacks a
// server or a row always says so.
//
// This package is not a public API, and carries no promise.
package answer

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/rows"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Text formats a value. NULL is empty, and a blob is in SQL's hexadecimal form.
func Text(value *apiv1.QueryValue) string {
	switch v := value.GetValue().(type) {
	case *apiv1.QueryValue_Text:
		return v.Text
	case *apiv1.QueryValue_Integer:
		return strconv.FormatInt(v.Integer, 10)
	case *apiv1.QueryValue_Real:
		if math.IsInf(v.Real, 1) {
			return "Infinity"
		} else if math.IsInf(v.Real, -1) {
			return "-Infinity"
		}
		return rows.Float(v.Real).String()
	case *apiv1.QueryValue_Boolean:
		return strconv.FormatBool(v.Boolean)
	case *apiv1.QueryValue_Blob:
		return fmt.Sprintf("x'%x'", v.Blob)
	}
	return ""
}

// Tally keeps the servers whose answers are not whole. The zero Tally is ready.
type Tally struct {
	Targets int
	// Failed and CutOff are sorted by name. A server is in at most one of them.
	Failed, CutOff []*apiv1.QueryHost
}

// Add takes each part of the stream.
func (t *Tally) Add(part *apiv1.QueryResponse) {
	t.Targets += int(part.GetTargets())
	if h := part.GetHost(); h.GetError() != nil {
		t.Failed = insert(t.Failed, h)
	} else if h.GetCutOff() != "" {
		t.CutOff = insert(t.CutOff, h)
	}
}

func insert(hosts []*apiv1.QueryHost, h *apiv1.QueryHost) []*apiv1.QueryHost {
	i, _ := slices.BinarySearchFunc(hosts, h, func(a, b *apiv1.QueryHost) int { return cmp.Compare(a.GetName(), b.GetName()) })
	return slices.Insert(hosts, i, h)
}

// Err is nil if every answer is whole. For a query of one server it is that server's
// own error. Otherwise its code is the one that all failures share, or ERR_EXECUTION_FAILED if they differ.
func (t *Tally) Err() error {
	failed, cut := len(t.Failed), len(t.CutOff)
	switch {
	case failed+cut == 0:
		return nil
	case t.Targets == 1 && failed == 1:
		return fault.FromProto(t.Failed[0].GetError())
	case t.Targets == 1:
		return fault.New(fault.LimitExceeded,
			"the result is cut off after %d rows: %s", t.CutOff[0].GetRows(), t.CutOff[0].GetCutOff())
	case failed == 0:
		return fault.New(fault.LimitExceeded, "the answers of %d of %d servers are cut off", cut, t.Targets)
	}
	e := fault.Retry(t.Failed[0].GetError().GetCode(), "%d of %d servers did not answer", failed, t.Targets)
	e.Retryable = failed == t.Targets // otherwise a retry would run again on the servers that answered
	for _, h := range t.Failed {
		e.Retryable = e.Retryable && h.GetError().GetRetryable()
		if h.GetError().GetCode() != e.Code {
			e.Code = fault.ExecutionFailed
		}
	}
	if cut > 0 {
		e.Message += fmt.Sprintf(", and the answers of %d are cut off", cut)
	}
	return e
}
