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
	frame
	Targets, Whole uint32
	Columns        []*apiv1.QueryColumn
	Rows           []*apiv1.QueryRow
	// Lacking are the first servers whose answers are not whole, and MoreLacking the rest.
	Lacking     []*apiv1.QueryHost
	MoreLacking int
	// CutOff is set if the page stopped reading.
	CutOff bool
}

func queryPage(v *visit) (view, error) {
	return &queryView{frame: v.frame("query", "Query")}, v.may("QueryService/Query")
}

func runQuery(v *visit) (view, error) {
	if err := v.may("QueryService/Query"); err != nil {
		return nil, err
	}
	page := &queryView{frame: v.frame("query", "Query")}
	t, err := v.target()
	if err != nil {
		return orRefused(page, err)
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
			if page.CutOff = len(page.Rows) == ConsoleQueryRows || size > ConsoleQueryBytes; page.CutOff {
				break
			}
			page.Rows = append(page.Rows, row)
		}
		switch host := part.GetHost(); {
		case host == nil:
		case host.GetError() == nil && host.GetCutOff() == "":
			page.Whole++
		case len(page.Lacking) < rowsPerPage:
			if host.GetError() != nil {
				host.Error = forConsole(fault.FromProto(host.GetError())).Proto()
			}
			page.Lacking = append(page.Lacking, host)
		default:
			page.MoreLacking++
		}
	}
	slices.SortStableFunc(page.Rows, func(a, b *apiv1.QueryRow) int { return strings.Compare(agentOf(a), agentOf(b)) })
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return orRefused(page, err)
}

func agentOf(row *apiv1.QueryRow) string {
	if len(row.GetValues()) == 0 {
		return ""
	}
	return row.GetValues()[0].GetText()
}
