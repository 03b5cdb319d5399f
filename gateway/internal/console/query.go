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
	// Incomplete groups the servers that failed or were cut off. MoreIncomplete counts those that fit no group shown.
	Incomplete     []*sameFailure
	MoreIncomplete int
	// CutOff is set if the answer has more rows or bytes than a page shows.
	CutOff bool
}

// sameFailure is the servers whose answers ended with the same message.
type sameFailure struct {
	Message string
	// Failed is false if the answers were only cut off.
	Failed bool
	// Hosts are the first few of Count, and More counts the others.
	Hosts       []*apiv1.QueryHost
	Count, More int
}

// Tables lists the tables that a query can use.
func (*queryView) Tables() []sqlTable { return sqlTables }

func (p *queryView) addIncomplete(host *apiv1.QueryHost) {
	message, failed := host.GetCutOff(), host.GetError() != nil
	if failed {
		message = forConsole(fault.FromProto(host.GetError())).Message
	}
	// A message such as "web-1 is not connected" is the same for each agent but for its name.
	if rest, named := strings.CutPrefix(message, host.GetName()+" "); named {
		message = "the agent " + rest
	}
	i := slices.IndexFunc(p.Incomplete, func(g *sameFailure) bool { return g.Message == message && g.Failed == failed })
	if i < 0 {
		if len(p.Incomplete) == rowsPerPage {
			p.MoreIncomplete++
			return
		}
		i = len(p.Incomplete)
		p.Incomplete = append(p.Incomplete, &sameFailure{Message: message, Failed: failed})
	}
	group := p.Incomplete[i]
	group.Count++
	if len(group.Hosts) < rowsPerPage {
		group.Hosts = append(group.Hosts, host)
	} else {
		group.More++
	}
}

// sort puts the rows in the order of their agents, and the commonest failure first.
func (p *queryView) sort() {
	slices.SortStableFunc(p.Rows, func(a, b *apiv1.QueryRow) int { return strings.Compare(agentOf(a), agentOf(b)) })
	slices.SortStableFunc(p.Incomplete, func(a, b *sameFailure) int { return b.Count - a.Count })
	for _, group := range p.Incomplete {
		slices.SortFunc(group.Hosts, func(a, b *apiv1.QueryHost) int { return strings.Compare(a.GetName(), b.GetName()) })
	}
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
	stream, err := v.queries.Query(ctx, &apiv1.QueryRequest{
		Sql: sql, ServerId: t.agent, Servers: t.servers, Selector: t.selector, All: t.all, IdempotencyKey: v.idempotencyKey(),
	})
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
		default:
			page.addIncomplete(host)
		}
	}
	page.sort()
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
