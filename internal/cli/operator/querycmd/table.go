package querycmd

import (
	"bytes"
	"cmp"
	"io"
	"slices"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/yakgate/yakgate/internal/cli/term"
	"github.com/yakgate/yakgate/jobs/query/answer"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

const (
	// Rows are held for holdTime, or until there are holdRows, to be lined up together.
	holdTime = 300 * time.Millisecond
	holdRows = 2000
	// widestColumn keeps one long cell from spreading all the rows.
	widestColumn = 64
)

// table prints rows soon after they arrive. Its columns widen, and never narrow.
type table struct {
	to io.Writer

	mu       sync.Mutex // guards what follows
	headings []string   // until they are printed
	held     [][]string
	widths   []int
	timer    *time.Timer // set while rows are held
	err      error
}

func (t *table) Add(part *apiv1.QueryResponse) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, column := range part.GetColumns().GetColumns() {
		t.headings = append(t.headings, cell(column.GetName()))
	}
	for _, row := range part.GetRows().GetRows() {
		cells := make([]string, len(row.GetValues()))
		for i, value := range row.GetValues() {
			cells[i] = cell(answer.Text(value))
			if value.GetValue() == nil {
				cells[i] = "NULL"
			}
		}
		t.held = append(t.held, cells)
	}
	if len(t.held) >= holdRows {
		t.flush()
	} else if len(t.held) > 0 && t.timer == nil {
		t.timer = time.AfterFunc(holdTime, func() { _ = t.Close(nil) }) // the next call reports a failure
	}
	return t.err
}

// Close prints what is held.
func (t *table) Close(error) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.flush()
	return t.err
}

// cell escapes text for a table. It never returns "", so that awk counts the columns correctly.
func cell(text string) string { return cmp.Or(term.Line(text), "-") }

func (t *table) flush() {
	if t.timer != nil {
		t.timer.Stop()
	}
	lines := t.held
	slices.SortStableFunc(lines, func(a, b []string) int { return cmp.Compare(a[0], b[0]) })
	if t.headings != nil {
		lines = slices.Insert(lines, 0, t.headings)
	}
	t.headings, t.held, t.timer = nil, nil, nil
	for _, cells := range lines {
		for i, text := range cells {
			if i == len(t.widths) {
				t.widths = append(t.widths, 0)
			}
			t.widths[i] = max(t.widths[i], min(utf8.RuneCountInString(text), widestColumn))
		}
	}
	var out bytes.Buffer
	for _, cells := range lines {
		for i, text := range cells[:len(cells)-1] {
			out.WriteString(text + strings.Repeat(" ", 2+max(t.widths[i]-utf8.RuneCountInString(text), 0)))
		}
		out.WriteString(cells[len(cells)-1] + "\n")
	}
	if t.err == nil {
		_, t.err = out.WriteTo(t.to)
	}
}
