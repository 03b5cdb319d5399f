package querycmd

import (
	"encoding/csv"
	"io"
	"regexp"

	"github.com/yakgate/yakgate/internal/cli/term"
	"github.com/yakgate/yakgate/jobs/query/answer"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// formula matches text that a spreadsheet could run as a formula. A formula can begin at the start of a cell. It
// can also begin after a semicolon, a tab or a newline, because a spreadsheet that does not split on commas starts
// a new cell there. Some spreadsheets accept the full-width forms of the signs too.
var formula = regexp.MustCompile(`(^|[;\t\n])([ \r\f\v\p{Z}\x{FEFF}"]*[=+\-@＝＋－＠])`)

type csvPrinter struct{ out *csv.Writer }

func newCSV(to io.Writer) csvPrinter { return csvPrinter{csv.NewWriter(to)} }

func (p csvPrinter) Add(part *apiv1.QueryResponse) error {
	var cells []string
	for _, column := range part.GetColumns().GetColumns() {
		cells = append(cells, escapeFormula(column.GetName()))
	}
	if cells != nil {
		_ = p.out.Write(cells) // Error reports any failure
	}
	for _, row := range part.GetRows().GetRows() {
		cells = cells[:0]
		for _, value := range row.GetValues() {
			// A number is left alone, so that a negative one stays a number.
			if text, ok := value.GetValue().(*apiv1.QueryValue_Text); ok {
				cells = append(cells, escapeFormula(text.Text))
			} else {
				cells = append(cells, answer.Text(value))
			}
		}
		_ = p.out.Write(cells)
	}
	p.out.Flush()
	return p.out.Error()
}

func (csvPrinter) Close(error) error { return nil }

func escapeFormula(text string) string { return formula.ReplaceAllString(term.Text(text), "$1'$2") }
