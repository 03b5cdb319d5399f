package fleet

import (
	"math"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/store/recordv1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

func TestLoadHistoryKeepsPeaksAndGapsAndStaysSmall(t *testing.T) {
	var history []*recordv1.LoadHistory
	now := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	add := func(after time.Duration, cpu float64) {
		now = now.Add(after)
		history = withSample(history, &recordv1.Status{LastSeen: timestamppb.New(now), SystemLoad: &agentv1.SystemLoad{CpuPercent: cpu, DiskPercent: 40}})
	}
	for range 3 * 24 * 120 {
		add(30*time.Second, 10)
	}
	if size := proto.Size(&recordv1.Status{LoadHistory: history}); size > 360 {
		t.Errorf("three days take %d bytes", size)
	}
	add(10*time.Minute, 1e9)
	add(time.Second, math.NaN())
	add(-2*time.Minute, -5) // from a gateway whose clock is behind
	now = now.Add(2 * time.Minute)

	series := describeLoad(history, now).GetSeries()
	hour, day := series[0].GetSamples(), series[1].GetSamples()
	if len(hour) != 51 || len(day) != 48 {
		t.Fatalf("the hour has %d samples and the day %d", len(hour), len(day))
	}
	if last := hour[50]; last.GetCpuPercent() != 100 || last.GetDiskPercent() != 40 || !last.GetTime().AsTime().Equal(now.Truncate(time.Minute)) {
		t.Errorf("the newest sample is %v", last)
	}
	if later := describeLoad(history, now.Add(2*time.Hour)).GetSeries(); len(later[0].GetSamples()) != 0 || len(later[1].GetSamples()) != 44 {
		t.Errorf("after two silent hours there are %d and %d", len(later[0].GetSamples()), len(later[1].GetSamples()))
	}
}
