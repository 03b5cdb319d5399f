package fleet

import (
	"context"
	"math"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// loadSeries are the resolutions of an agent's load history. The history takes about 350 bytes in
// the status record, so it needs no write of its own, and no memory while nobody reads it.
var loadSeries = [...]struct{ stepSec, steps int64 }{{60, 60}, {1800, 48}}

// A sample has one byte each for CPU, memory and disk: the peak percentage plus one, or 0 for no data.
const sampleBytes = 3

// loadStatus reads what saveStatus needs.
func (e *edit) loadStatus(ctx context.Context) error {
	e.status = new(recordv1.Status)
	_, err := e.tx.Load(ctx, e.server.statusKey(), e.status)
	return err
}

// saveStatus stores the latest figures, and adds them to the history.
func (e *edit) saveStatus(s *recordv1.Status) {
	s.LoadHistory = withSample(e.status.GetLoadHistory(), s)
	e.tx.Save(e.server.statusKey(), s)
}

// withSample returns histories that have the figures of s too.
func withSample(histories []*recordv1.LoadHistory, s *recordv1.Status) []*recordv1.LoadHistory {
	load := s.GetSystemLoad()
	if load == nil || s.GetLastSeen().GetSeconds() <= 0 {
		return histories
	}
	var updated []*recordv1.LoadHistory
	for _, series := range loadSeries {
		step := s.GetLastSeen().GetSeconds() / series.stepSec
		h := &recordv1.LoadHistory{StepSec: uint32(series.stepSec), LastStep: step, Samples: make([]byte, sampleBytes)}
		for _, old := range histories {
			gap := step - old.GetLastStep()
			if n := len(old.GetSamples()); old.GetStepSec() != h.StepSec || n == 0 || n%sampleBytes != 0 || max(gap, -gap) >= series.steps {
				continue
			}
			// If this gateway's clock is behind the last writer's, the sample joins the newest step.
			h.LastStep = max(step, old.GetLastStep())
			h.Samples = slices.Concat(old.GetSamples(), make([]byte, max(gap, 0)*sampleBytes))
			h.Samples = h.Samples[max(len(h.Samples)-int(series.steps)*sampleBytes, 0):]
		}
		newest := h.Samples[len(h.Samples)-sampleBytes:]
		for i, percent := range [sampleBytes]float64{load.GetCpuPercent(), load.GetMemoryPercent(), load.GetDiskPercent()} {
			if math.IsNaN(percent) {
				percent = 0
			}
			newest[i] = max(newest[i], 1+byte(math.Round(min(max(percent, 0), 100))))
		}
		updated = append(updated, h)
	}
	return updated
}

// Load gives an agent's load over time.
func (d *Directory) Load(ctx context.Context, c Caller, name string) (*apiv1.GetAgentLoadResponse, error) {
	r, err := d.Resolve(ctx, c, name)
	if err != nil {
		return nil, err
	}
	server, stored := serverOf(r), new(recordv1.Status)
	if _, err := store.Load(ctx, d.store, server.Partition(), server.statusKey(), stored); err != nil {
		return nil, err
	}
	return describeLoad(stored.GetLoadHistory(), time.Now()), nil
}

func describeLoad(histories []*recordv1.LoadHistory, now time.Time) *apiv1.GetAgentLoadResponse {
	reply := new(apiv1.GetAgentLoadResponse)
	for _, series := range loadSeries {
		step := time.Duration(series.stepSec) * time.Second
		out := &apiv1.LoadSeries{Step: durationpb.New(step), Span: durationpb.New(step * time.Duration(series.steps))}
		for _, h := range histories {
			at := h.GetLastStep() - int64(len(h.GetSamples())/sampleBytes)
			for s := range slices.Chunk(h.GetSamples(), sampleBytes) {
				at++
				if int64(h.GetStepSec()) != series.stepSec || len(s) < sampleBytes || s[0] == 0 || at <= now.Unix()/series.stepSec-series.steps {
					continue
				}
				out.Samples = append(out.Samples, &apiv1.LoadSample{
					Time:       &timestamppb.Timestamp{Seconds: at * series.stepSec},
					CpuPercent: uint32(s[0] - 1), MemoryPercent: uint32(s[1] - 1), DiskPercent: uint32(s[2] - 1),
				})
			}
		}
		reply.Series = append(reply.Series, out)
	}
	return reply
}
