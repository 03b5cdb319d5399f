// Package querycmd is `yakgate query`. It does not trust what servers answer: every cell is escaped so that it
// cannot control a terminal or run as a formula in a spreadsheet.
package querycmd

import (
	"cmp"
	"context"
	"io"
	"iter"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/base/textfile"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/operator"
	"github.com/yakgate/yakgate/internal/cli/term"
	"github.com/yakgate/yakgate/jobs/query/answer"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

type query struct {
	request *apiv1.QueryRequest
	targets operator.Targets
	timeout time.Duration
	csv     bool
}

// printer is one form of output. Close gets the error that ended the stream, if any.
type printer interface {
	Add(*apiv1.QueryResponse) error
	Close(streamErr error) error
}

// Query returns `yakgate query`.
func Query() *cobra.Command {
	q := &query{request: new(apiv1.QueryRequest)}
	cmd := operator.Command("query SQL", "Query one server or many; SQL is a statement, @FILE, or - for standard input", q.run)
	cmd.Example = `  yakgate query --to web-1 'SELECT * FROM cpu_usage()'
  yakgate query -l env=prod 'SELECT mount_on FROM filesystem() WHERE used_bytes > 0.9 * total_bytes'
  yakgate query --all --csv @report.sql > report.csv`
	// prepare runs before signals are caught, so that Ctrl-C can interrupt its read of standard input.
	cmd.PreRunE = q.prepare
	flags := cmd.Flags()
	q.targets.Declare(cmd)
	flags.Var(config.NotEmpty(&q.request.IdempotencyKey), "key", "the idempotency `KEY` of a statement that calls shell(): with it, no server runs that twice")
	flags.Var(config.Positive(&q.timeout), "timeout", "how long each server may take (default 30s)")
	flags.BoolVar(&q.csv, "csv", false, "print CSV")
	return cmd
}

func (q *query) prepare(cmd *cobra.Command, args []string) (err error) {
	req := q.request
	if err := q.targets.Check(); err != nil {
		return err
	}
	req.ServerId = q.targets.One()
	if req.GetServerId() == "" {
		req.Servers = q.targets.Names
	}
	req.Selector = q.targets.Selector
	req.All = q.targets.All
	if asJSON, _ := cmd.Flags().GetBool("json"); asJSON && q.csv {
		return cli.Usage("give --json or --csv, not both")
	}
	if q.timeout > wirelimit.FanOutTimeout {
		return cli.Usage("--timeout: the limit is %s", wirelimit.FanOutTimeout)
	}
	sql := []byte(args[0])
	if args[0] == "-" || args[0] == "@-" {
		sql, err = textfile.ReadFrom(cmd.InOrStdin(), "standard input", wirelimit.SQLBytes)
	} else if path, ok := strings.CutPrefix(args[0], "@"); ok {
		sql, err = textfile.Read(path, wirelimit.SQLBytes)
	} else if !utf8.Valid(sql) {
		err = cli.Usage("SQL must be UTF-8")
	}
	req.Sql = string(sql)
	req.TimeoutSec = operator.Seconds(q.timeout)
	return err
}

func (q *query) run(ctx context.Context, s *operator.Session, _ []string) error {
	next, stop := iter.Pull2(s.Query(ctx, q.request))
	defer stop()
	// Read the first part before printing anything, so that a refused request is reported like any other error.
	part, streamErr, more := next()
	if streamErr != nil {
		return streamErr
	}
	var tally answer.Tally
	err := s.Save("-", func(out io.Writer) error {
		p := q.printer(out, s.JSON)
		for ; more && streamErr == nil; part, streamErr, more = next() {
			if host := part.GetHost(); host.GetError() != nil {
				host.Error = fault.From(remedy.ForCLI(fault.FromProto(host.GetError()))).Proto()
			}
			tally.Add(part)
			if err := p.Add(part); err != nil {
				return err
			}
		}
		return p.Close(remedy.ForCLI(streamErr))
	})
	if tally.Targets > 1 { // the error of a single server is the command's own
		noteServers(s, tally.Failed, func(h *apiv1.QueryHost) string {
			return h.GetError().GetCode().String() + ": " + h.GetError().GetMessage()
		})
		noteServers(s, tally.CutOff, func(h *apiv1.QueryHost) string { return "cut off: " + h.GetCutOff() })
	}
	return cmp.Or(err, streamErr, tally.Err())
}

func (q *query) printer(out io.Writer, asJSON bool) printer {
	switch {
	case asJSON:
		return answer.NewJSON(term.JSONWriter{To: out})
	case q.csv:
		return newCSV(out)
	}
	return &table{to: out}
}

// noteServers tells the user a reason for each server. Servers with the same reason share a line.
func noteServers(s *operator.Session, hosts []*apiv1.QueryHost, why func(*apiv1.QueryHost) string) {
	var reasons []string
	names := map[string][]string{}
	for _, h := range hosts {
		reason := why(h)
		if names[reason] == nil {
			reasons = append(reasons, reason)
		}
		names[reason] = append(names[reason], h.GetName())
	}
	for _, reason := range reasons {
		s.Note("%s: %s", strings.Join(names[reason], ", "), reason)
	}
}
