package client

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"iter"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Query yields the parts of a query's answer as they arrive. A server that does not answer is not an error here:
// check each part's Host. An error is the last thing yielded.
//
// Query retries only while it is certain that no server has been asked, because a statement may run a shell.
func (c *Client) Query(ctx context.Context, req *apiv1.QueryRequest) iter.Seq2[*apiv1.QueryResponse, error] {
	return func(yield func(*apiv1.QueryResponse, error) bool) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		var part *apiv1.QueryResponse
		var parts apiv1.QueryService_QueryClient
		var err error
		retry := retrier{budget: c.retryFor}
		for {
			parts, err = c.Queries.Query(ctx, req)
			if err == nil {
				part, err = parts.Recv()
			}
			failure, failed := errors.AsType[*Error](err)
			if !failed || parts != nil && mayHaveTakenEffect(failure) || !retry.wait(ctx, failure) {
				break
			}
		}
		begun := err == nil
		for ; err == nil; part, err = parts.Recv() {
			if !yield(part, nil) {
				return
			}
		}
		if errors.Is(err, io.EOF) {
			return
		}
		if failure := fault.From(err); (begun || parts != nil && mayHaveTakenEffect(failure)) && runsShell(req) {
			err = fault.New(fault.OutcomeUnknown, "%w; the statement's shell may have run, so look at the servers' jobs before you repeat it", failure)
		}
		yield(nil, err)
	}
}

func runsShell(req *apiv1.QueryRequest) bool {
	args, err := json.Marshal(commandspec.QueryArgs{SQL: req.GetSql()})
	return err != nil || !commandspec.MustBuiltin(commandspec.Query).For(args).ReadOnly
}
