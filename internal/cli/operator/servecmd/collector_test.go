package servecmd

import "testing"

func TestTheCollectorHasRoomWhileBusyAndGivesItBackOnce(t *testing.T) {
	const small, large = 8 << 20, 1 << 30
	var p pacer
	if percent, _ := p.look(small, small); percent != 800 {
		t.Errorf("a small busy heap gets GOGC=%d", percent)
	}
	if percent, _ := p.look(large, large); percent != 100 {
		t.Errorf("a large busy heap gets GOGC=%d", percent)
	}
	for look := 1; look <= 2*quietLooks; look++ {
		percent, release := p.look(large, large+uint64(look)<<20)
		if (percent == quietPercent) != (look >= quietLooks) || release != (look == quietLooks) {
			t.Errorf("quiet look %d gives GOGC=%d, release %v", look, percent, release)
		}
	}
}

func TestALargeHeapInSteadyUseIsNotCollectedWithoutPause(t *testing.T) {
	const kept, perLook = 512 << 20, 20 << 20
	var p pacer
	var percent int
	for look := range uint64(quietLooks) {
		percent, _ = p.look(kept, look*perLook)
	}
	if percent != 100 {
		t.Errorf("it gets GOGC=%d", percent)
	}
}
