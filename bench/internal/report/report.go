// Package report turns samples into figures, and figures into the tables and the
// chart of docs/performance.md.
package report

import (
	"fmt"
	"math"
	"slices"
	"strconv"
)

// Samples has, for each key, one value for each round. A key ends in its unit.
type Samples map[string][]float64

// Add records a round's value.
func (s Samples) Add(key string, value float64) { s[key] = append(s[key], value) }

// Divide records the ratio of two keys under a third, round by round, if both were measured.
func (s Samples) Divide(key, over, under string) {
	for i := range min(len(s[over]), len(s[under])) {
		s.Add(key, s[over][i]/s[under][i])
	}
}

// Figure sums up the rounds of one key.
type Figure struct {
	Median float64 `json:"median"`
	Least  float64 `json:"least"`
	Most   float64 `json:"most"`
	Rounds int     `json:"rounds"`
}

// Report is what a run found.
type Report struct {
	// Ratios has the median of each figure that has a target.
	Ratios  map[string]float64 `json:"ratios"`
	Figures map[string]Figure  `json:"figures"`
	Machine string             `json:"machine"`
}

// New summarises samples. It leaves out NaN and infinite values, such as a ratio to a time that was too short for
// the system to count.
func New(samples Samples, machine string) Report {
	r := Report{Ratios: map[string]float64{}, Figures: map[string]Figure{}, Machine: machine}
	for key, values := range samples {
		values = slices.DeleteFunc(slices.Sorted(slices.Values(values)), func(v float64) bool { return math.IsNaN(v) || math.IsInf(v, 0) })
		if n := len(values); n > 0 {
			r.Figures[key] = Figure{round((values[(n-1)/2] + values[n/2]) / 2), round(values[0]), round(values[n-1]), n}
		}
	}
	for _, t := range Targets() {
		if f, ok := r.Figures[t.Key]; ok {
			r.Ratios[t.Key] = f.Median
		}
	}
	return r
}

// round keeps three digits, which is more than two runs agree on.
func round(v float64) float64 {
	v, _ = strconv.ParseFloat(strconv.FormatFloat(v, 'g', 3, 64), 64)
	return v
}

func number(v float64) string {
	if v < 1000 {
		return strconv.FormatFloat(round(v), 'f', -1, 64)
	}
	text := strconv.FormatFloat(round(v), 'f', 0, 64)
	for i := len(text) - 3; i > 0; i -= 3 {
		text = text[:i] + "," + text[i:]
	}
	return text
}

func (f Figure) String() string {
	if f.Least == f.Most {
		return number(f.Median)
	}
	return fmt.Sprintf("%s (%s–%s)", number(f.Median), number(f.Least), number(f.Most))
}

// Target is what a ratio should be.
type Target struct {
	Key, Meaning string
	Bound        float64
	// AtLeast says that the bound is a floor. Otherwise it is a ceiling.
	AtLeast bool
}

// Targets lists the ratios that the project holds itself to.
func Targets() []Target {
	return []Target{
		{"durable_jobs", "changing jobs a second on the embedded store ÷ unsigned JetStream with `sync_interval: always`", 1.5, true},
		{"redis_jobs", "`PING`s a second on Redis (`everysec`) ÷ signed JetStream at its default sync", 1, true},
		{"cpu_per_job", "the server's CPU for a changing job ÷ the signed gRPC relay's", 1.9, false},
		{"latency", "median time of one changing job ÷ (the signed relay's + the job's syncs, timed alone)", 1.6, false},
		{"memory_grpc", "memory for an idle agent ÷ the gRPC relay's", 1.25, false},
		{"memory_jetstream", "memory for an idle agent ÷ JetStream's", 0.6, false},
		{"storm", "time to connect 2,000 agents that dial at once ÷ the gRPC relay's", 1.25, false},
		{"cross_gateway", "`PING`s a second for one server through another gateway ÷ through its own, with Redis 2 ms away", 0.7, true},
		{"fan_out", "time from one `PING` to 10,000 agents until the last result ÷ the signed gRPC relay's", 1.5, false},
		{"growth_agents", "CPU for an idle agent at 10,000 ÷ at 1,000", 1.2, false},
		{"growth_jobs", "time to enqueue, get and list a page with 1,000,000 stored jobs ÷ with 100,000", 1.3, false},
		{"growth_batch", "CPU for each target of a batch of 100,000 ÷ of 10,000, with simulated links", 1.3, false},
		{"slow_agent", "the others' p99 while a tenth of the agents do not read ÷ while all do", 1.5, false},
	}
}

// margin is at least 1 for a ratio that meets the target.
func (t Target) margin(ratio float64) float64 {
	if t.AtLeast {
		return ratio / t.Bound
	}
	return t.Bound / ratio
}

func (t Target) String() string {
	if t.AtLeast {
		return "≥ " + number(t.Bound)
	}
	return "≤ " + number(t.Bound)
}
