package report

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math"
	"os"
	"path/filepath"
	"strings"
)

// The files that Write updates, relative to the checkout's root.
const (
	FiguresFile = "bench/figures.json"
	PageFile    = "docs/performance.md"
	ChartFile   = "docs/performance.svg"
)

// Load reads the figures that were written last. There may be none.
func Load(root string) (Report, error) {
	r := New(nil, "")
	text, err := os.ReadFile(filepath.Join(root, FiguresFile))
	if errors.Is(err, fs.ErrNotExist) {
		return r, nil
	}
	if err == nil {
		err = json.Unmarshal(text, &r)
	}
	return r, err
}

// Write puts the report's figures into the page and its chart. Earlier figures that the report lacks are kept,
// unless they were measured on another machine.
func (r Report) Write(root string) error {
	all, err := Load(root)
	if err != nil {
		return err
	}
	if all.Machine != r.Machine && len(r.Figures) > 0 {
		all = New(nil, r.Machine)
	}
	maps.Copy(all.Figures, r.Figures)
	maps.Copy(all.Ratios, r.Ratios)
	figures, err := json.MarshalIndent(all, "", " ")
	if err != nil {
		return err
	}
	old, err := os.ReadFile(filepath.Join(root, PageFile))
	if err != nil {
		return err
	}
	page, err := all.Fill(string(old))
	if err != nil {
		return err
	}
	for name, text := range map[string]string{FiguresFile: string(figures) + "\n", PageFile: page, ChartFile: all.Chart()} {
		err = errors.Join(err, os.WriteFile(filepath.Join(root, name), []byte(text), 0o644)) //nolint:gosec // they are published
	}
	return err
}

// Fill replaces what a page has between <!-- NAME --> and <!-- end -->, for each table.
func (r Report) Fill(page string) (string, error) {
	for _, t := range append(r.Tables(), Table{"machine", r.Machine + "\n"}) {
		opening, closing := "<!-- "+t.Name+" -->", "<!-- end -->"
		before, rest, opened := strings.Cut(page, opening)
		_, after, closed := strings.Cut(rest, closing)
		if !opened || !closed {
			return "", fmt.Errorf("%s has no place for a table; add the lines %s and %s", PageFile, opening, closing)
		}
		if strings.TrimSpace(t.Text) == "" {
			t.Text = "Not measured.\n"
		}
		page = before + opening + "\n" + t.Text + closing + after
	}
	return page, nil
}

// Chart draws each ratio as a bar from its target: to the right by the factor that
// it has to spare, or to the left by the factor that it lacks.
func (r Report) Chart() string {
	const width, top, row, middle, doubling = 760, 56, 28, 400.0, 100.0
	x := func(margin float64) float64 { return middle + doubling*min(max(math.Log2(margin), -2.2), 2.2) }
	bottom := top + row*len(r.Ratios)
	var b strings.Builder
	fmt.Fprintf(&b, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="13" fill="#222">
<rect width="100%%" height="100%%" fill="#fff"/>
<text x="16" y="24" font-weight="bold">Each ratio against its target, with the spread of its rounds</text>
`, width, bottom+12)
	for i, label := range []string{"4× short", "2× short", "target", "2× to spare", "4× to spare"} {
		at := middle + doubling*float64(i-2)
		fmt.Fprintf(&b, `<path d="M%.0f %dV%d" stroke="#ccc"/><text x="%.0f" y="%d" text-anchor="middle" fill="#555">%s</text>`+"\n", at, top-4, bottom, at, top-10, label)
	}
	y := top
	for _, t := range Targets() {
		f, ok := r.Figures[t.Key]
		if !ok {
			continue
		}
		end := x(t.margin(f.Median))
		colour := "#2a7ab0"
		if end < middle {
			colour = "#d9702e"
		}
		fmt.Fprintf(&b, `<text x="16" y="%d">%s</text><rect x="%.1f" y="%d" width="%.1f" height="18" fill="%s"/>`,
			y+18, t.Key, min(end, middle), y+5, math.Abs(end-middle), colour)
		fmt.Fprintf(&b, `<path d="M%.1f %dH%.1f" stroke="#222"/><text x="%d" y="%d" text-anchor="end">%s (%s)</text>`+"\n",
			x(t.margin(f.Least)), y+14, x(t.margin(f.Most)), width-16, y+18, number(f.Median), t)
		y += row
	}
	return b.String() + "</svg>\n"
}
