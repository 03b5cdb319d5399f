package main

import (
	"bytes"
	"encoding/json"
	"io"
	"os"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/bench/internal/env"
	"github.com/yakgate/yakgate/bench/internal/loadgen"
	"github.com/yakgate/yakgate/bench/internal/report"
)

func TestMain(m *testing.M) {
	if os.Getenv(env.RoleVariable) != "" {
		main()
		return
	}
	os.Exit(m.Run())
}

func TestATinyRunFillsEveryTable(t *testing.T) {
	if testing.Short() {
		t.Skip("needs the built servers")
	}
	var stdout bytes.Buffer
	if err := run(t.Context(), []string{"--tiny", "--json", "--dir", t.TempDir()}, &stdout, t.Output()); err != nil {
		t.Fatal(err)
	}
	var r report.Report
	if err := json.Unmarshal(stdout.Bytes(), &r); err != nil {
		t.Fatal(err)
	}
	for _, target := range report.Targets() {
		// The system counts CPU in ticks, and so short a run may have none to divide by.
		if _, ok := r.Ratios[target.Key]; !ok && target.Key != "cpu_per_job" && target.Key != "growth_agents" {
			t.Errorf("there is no %s", target.Key)
		}
	}
	for _, table := range r.Tables() {
		if table.Text == "" {
			t.Errorf("the table %s is empty", table.Name)
		}
	}
}

func TestALostOrRepeatedJobFailsTheCheck(t *testing.T) {
	for _, c := range []struct {
		starts loadgen.Starts
		fails  bool
	}{{loadgen.Starts{Jobs: 2}, false}, {loadgen.Starts{Jobs: 1}, true}, {loadgen.Starts{Jobs: 3}, true}, {loadgen.Starts{Jobs: 2, Repeats: 1}, true}} {
		if err := c.starts.Check(2); (err != nil) != c.fails {
			t.Errorf("%+v for 2 jobs gave %v", c.starts, err)
		}
	}
}

func TestBadFlagsAreRefusedBeforeAnythingRuns(t *testing.T) {
	for args, want := range map[string]string{
		"--only latencey": "latency",
		"latency":         "--only",
		"--quick --write": "cannot go with",
	} {
		if err := run(t.Context(), strings.Fields(args), io.Discard, io.Discard); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v, and should say %q", args, err, want)
		}
	}
}

func TestQuickMeasuresTheFirstEightRatios(t *testing.T) {
	o, err := parse([]string{"--quick"}, io.Discard)
	if want := "durable_jobs redis_jobs cpu_per_job latency memory_grpc memory_jetstream storm cross_gateway"; err != nil || strings.Join(o.Rows, " ") != want {
		t.Errorf("got %v, %v", o.Rows, err)
	}
}
