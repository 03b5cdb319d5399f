package servecmd

import "testing"

func TestTheCollectorHasRoomWhileBusyAndGivesItBackOnce(t *testing.T) {
	const small, large = 8 << 20, 1 << 30
	var p pacer
	if percent, _ := p.sample(small, small); percent != 800 {
		t.Errorf("a small busy heap gets GOGC=%d", percent)
	}
	if percent, _ := p.sample(large, large); percent != 100 {
		t.Errorf("a large busy heap gets GOGC=%d", percent)
	}
	for sample := 1; sample <= 2*quietSamples; sample++ {
		percent, release := p.sample(large, large+uint64(sample)<<20)
		if (percent == quietPercent) != (sample >= quietSamples) || release != (sample == quietSamples) {
			t.Errorf("quiet look %d gives GOGC=%d, release %v", sample, percent, release)
		}
	}
}

func TestALargeHeapInSteadyUseIsNotCollectedWithoutPause(t *testing.T) {
	const kept, perLook = 512 << 20, 20 << 20
	var p pacer
	var percent int
	for sample := range uint64(quietSamples) {
		percent, _ = p.sample(kept, sample*perLook)
	}
	if percent != 100 {
		t.Errorf("it gets GOGC=%d", percent)
	}
}
