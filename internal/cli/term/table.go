package term

import (
	"cmp"
	"io"
	"strings"
	"text/tabwriter"
)

// Table lines up columns. No cell can add a column or a row.
type Table struct{ w *tabwriter.Writer }

// NewTable starts a table, with a row of headings if there are any.
func NewTable(to io.Writer, headings ...string) Table {
	t := Table{tabwriter.NewWriter(to, 0, 0, 2, ' ', 0)}
	if len(headings) > 0 {
		t.Row(headings...)
	}
	return t
}

// Row adds a row. An empty cell shows as "-", so that awk counts columns right.
func (t Table) Row(cells ...string) {
	safe := make([]string, len(cells))
	for i, cell := range cells {
		safe[i] = cmp.Or(Line(cell), "-")
	}
	// Rows are buffered until Flush, which reports any failure.
	_, _ = io.WriteString(t.w, strings.Join(safe, "\t")+"\n")
}

// Field adds a row of a name and its value, unless the value is empty.
func (t Table) Field(name, value string) {
	if value != "" {
		t.Row(name+":", value)
	}
}

// Flush writes the table.
func (t Table) Flush() error { return t.w.Flush() }
