package report

import (
	"encoding/xml"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

const root = "../../.."

func read(t *testing.T, root, name string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(root, name))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestARatioIsTheMedianOfItsRounds(t *testing.T) {
	s := Samples{"ours": {4, 9000, 30, 1}, "theirs": {2, 3, 10, 0}, "even": {1, 2, math.NaN()}}
	s.Divide("storm", "ours", "theirs")
	s.Divide("latency", "ours", "not measured")
	r := New(s, "")
	if got := r.Figures["storm"].String(); got != "3 (2–3,000)" || len(r.Ratios) != 1 || r.Ratios["storm"] != 3 || r.Figures["even"].Median != 1.5 {
		t.Errorf("storm is %s in %+v", got, r)
	}
}

func TestATargetIsAFloorOrACeiling(t *testing.T) {
	for ratio, missed := range map[float64]string{1: "durable_jobs", 1.55: "", 2: "latency"} {
		for line := range strings.Lines(New(Samples{"durable_jobs": {ratio}, "latency": {ratio}}, "").ratios()) {
			if strings.Contains(line, "missed") != strings.Contains(line, "`"+missed+"`") {
				t.Errorf("at %v: %s", ratio, line)
			}
		}
	}
}

func TestThePageAndTheChartShowTheRecordedFigures(t *testing.T) {
	r, err := Load(root)
	if err != nil {
		t.Fatal(err)
	}
	page := read(t, root, PageFile)
	if filled, err := r.Fill(page); err != nil || filled != page || r.Chart() != read(t, root, ChartFile) {
		t.Errorf("they differ from %s (%v); run `go -C bench run . --only none --write`", FiguresFile, err)
	}
}

func TestWriteKeepsOtherRowsOfTheSameMachineOnly(t *testing.T) {
	dir := t.TempDir()
	for _, name := range []string{PageFile, FiguresFile} {
		if err := os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o700); err != nil {
			t.Fatal(err)
		}
	}
	if err := os.WriteFile(filepath.Join(dir, PageFile), []byte(read(t, root, PageFile)), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, step := range []struct {
		key, machine string
		keepsStorm   bool
	}{{"storm", "one", true}, {"latency", "one", true}, {"latency", "another", false}} {
		if err := New(Samples{step.key: {777}}, step.machine).Write(dir); err != nil {
			t.Fatal(err)
		}
		page, chart := read(t, dir, PageFile), read(t, dir, ChartFile)
		if strings.Contains(page, "| `storm` | time") != step.keepsStorm || strings.Contains(chart, "storm") != step.keepsStorm || !strings.Contains(page, "| 777 |") {
			t.Errorf("after %+v:\n%s\n%s", step, page, chart)
		}
		if err := xml.Unmarshal([]byte(chart), new(struct{})); err != nil {
			t.Error(err)
		}
	}
}
