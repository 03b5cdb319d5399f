package console

import (
	"context"
	"errors"
	"io"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

type queryView struct {
	basePage
	// Targets is how many servers were asked, and Complete is how many answered in full.
	Targets, Complete uint32
	Columns           []*apiv1.QueryColumn
	Rows              []*apiv1.QueryRow
	// Incomplete are the first servers that failed or were cut off. MoreIncomplete counts the others.
	Incomplete     []*apiv1.QueryHost
	MoreIncomplete int
	// CutOff is set if the answer has more rows or bytes than a page shows.
	CutOff bool
}

func queryPage(v *request) (view, error) {
	return &queryView{basePage: v.basePage("query", "Query")}, v.may("QueryService/Query")
}

func runQuery(v *request) (view, error) {
	if err := v.may("QueryService/Query"); err != nil {
		return nil, err
	}
	page := &queryView{basePage: v.basePage("query", "Query")}
	t, err := v.target()
	if err != nil {
		return withError(page, err)
	}
	ctx, stop := context.WithCancel(v.ctx)
	defer stop()
	sql := strings.ReplaceAll(v.text("sql"), "\r\n", "\n")
	stream, err := v.queries.Query(ctx, &apiv1.QueryRequest{Sql: sql, ServerId: t.agent, Selector: t.selector, All: t.all})
	for size := 0; err == nil && !page.CutOff; {
		var part *apiv1.QueryResponse
		part, err = stream.Recv()
		page.Targets = max(page.Targets, part.GetTargets())
		page.Columns = append(page.Columns, part.GetColumns().GetColumns()...)
		for _, row := range part.GetRows().GetRows() {
			size += proto.Size(row)
			if len(page.Rows) == ConsoleQueryRows || size > ConsoleQueryBytes {
				page.CutOff = true
				break
			}
			page.Rows = append(page.Rows, row)
		}
		switch host := part.GetHost(); {
		case host == nil:
		case host.GetError() == nil && host.GetCutOff() == "":
			page.Complete++
		case len(page.Incomplete) < rowsPerPage:
			if host.GetError() != nil {
				host.Error = forConsole(fault.FromProto(host.GetError())).Proto()
			}
			page.Incomplete = append(page.Incomplete, host)
		default:
			page.MoreIncomplete++
		}
	}
	slices.SortStableFunc(page.Rows, func(a, b *apiv1.QueryRow) int { return strings.Compare(agentOf(a), agentOf(b)) })
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return withError(page, err)
}

func agentOf(row *apiv1.QueryRow) string {
	if len(row.GetValues()) == 0 {
		return ""
	}
	return row.GetValues()[0].GetText()
}
