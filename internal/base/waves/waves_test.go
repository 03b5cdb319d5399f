package waves

import (
	"math/rand/v2"
	"strings"
	"testing"
	"time"
)

func amount(t *testing.T, text string) Amount {
	t.Helper()
	a, err := ParseAmount(text)
	if err != nil {
		t.Fatal(err)
	}
	return a
}

func TestAmountsAreWorkedOutForTheTargets(t *testing.T) {
	for _, c := range []struct {
		total                    int
		canary, parallel, budget string
		want                     Plan
	}{
		{200, "", "", "", Plan{Parallel: 200, Budget: 200}},
		{200, "2", " 10 % ", "5%", Plan{Canary: 2, Parallel: 20, Budget: 10}},
		{5, "1%", "1%", "19%", Plan{Canary: 1, Parallel: 1, Budget: 0}},
		{5, "9", "9", "9", Plan{Canary: 5, Parallel: 5, Budget: 5}},
		{10_000, "0%", "100%", "0", Plan{Parallel: 1000}},
	} {
		c.want.Total = c.total
		if got := New(c.total, amount(t, c.canary), amount(t, c.parallel), amount(t, c.budget)); got != c.want {
			t.Errorf("%q, %q, %q: got %+v, want %+v", c.canary, c.parallel, c.budget, got, c.want)
		}
	}
}

func TestWhatIsNoAmountIsRefusedWithAnExample(t *testing.T) {
	for _, text := range []string{"-1", "+1", "101%", "%", "1.5", "ten", "1%%", "0x10", "1_0", "99999999999"} {
		if _, err := ParseAmount(text); err == nil || !strings.Contains(err.Error(), "such as 10") {
			t.Errorf("%q: got %v", text, err)
		}
	}
}

func FuzzParseAmount(f *testing.F) {
	for _, seed := range []string{"", "7", "25%", " 007 %\r\n", "2147483647", "-0%"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		a, err := ParseAmount(text)
		if err != nil {
			return
		}
		if again := amount(t, a.String()); again != a {
			t.Fatalf("%q reads as %v, and that as %v", text, a, again)
		}
		if p := New(37, a, a, a); p.Parallel < 1 || min(p.Canary, p.Budget) < 0 || max(p.Canary, p.Parallel, p.Budget) > 37 {
			t.Fatalf("%q gives %+v", text, p)
		}
	})
}

func TestNothingStartsPastTheBudgetAndEveryTargetIsAccountedFor(t *testing.T) {
	ends := map[Step]int{}
	for seed := range uint64(3000) {
		r := rand.New(rand.NewPCG(seed, 0))
		some := func() Amount { return Amount{n: r.IntN(1 + r.IntN(40)), percent: r.IntN(2) == 0, set: r.IntN(4) > 0} }
		p := New(1+r.IntN(120), some(), some(), some())
		p.IgnoreUnreachable = r.IntN(2) == 0

		var at Progress
		var open []int
		started, charged, canaryLost, risk := 0, 0, false, r.Float64()*r.Float64()
		for step := p.Next(at); ; step = p.Next(at) {
			mustStop := canaryLost || charged > p.Budget
			if step == Halt || step == Finish {
				if ends[step]++; len(open) > 0 || (step == Finish) != (started == p.Total) || step == Halt && !mustStop {
					t.Fatalf("seed %d: step %d with %d of %+v started, at %+v", seed, step, started, p, at)
				}
				break
			}
			if step == Start {
				at.Wave++
				from, to := p.Wave(at.Wave)
				if mustStop || from != started || to <= from || len(open)+to-from > p.Parallel || from < p.Canary && to > p.Canary {
					t.Fatalf("seed %d: %+v starts %d to %d at %+v", seed, p, from, to, at)
				}
				for ; started < to; started++ {
					if open = append(open, started); p.WaveOf(started) != at.Wave {
						t.Fatalf("seed %d: target %d starts in wave %d, not %d", seed, started, at.Wave, p.WaveOf(started))
					}
				}
			} else {
				r.Shuffle(len(open), func(i, j int) { open[i], open[j] = open[j], open[i] })
				if r.Float64() < risk {
					canaryLost = canaryLost || open[0] < p.Canary
					if r.IntN(2) == 0 {
						at.Failed++
						charged++
					} else if at.Unreachable++; !p.IgnoreUnreachable {
						charged++
					}
				}
				open = open[1:]
			}
			at.Open = len(open)
		}
	}
	if ends[Halt] < 100 || ends[Finish] < 100 {
		t.Errorf("the runs are too much alike: %v", ends)
	}
}

func TestAnOpenTargetIsJudgedByItsPhaseAndPresence(t *testing.T) {
	since, careful := time.Unix(1000, 0), Plan{StartTimeout: time.Minute, Soak: time.Hour}
	for name, c := range map[string]struct {
		plan     Plan
		phase    Phase
		presence Presence
		after    time.Duration
		want     Verdict
	}{
		"reconnecting":             {careful, Offered, Reconnecting, time.Second, Undecided},
		"never begins":             {careful, Offered, Connected, time.Minute, TimedOut},
		"no deadline":              {Plan{}, Offered, Connected, time.Hour, Undecided},
		"slow work":                {careful, Working, Reconnecting, time.Hour, Undecided},
		"goes away at work":        {careful, Working, Offline, 0, WentOffline},
		"soaking":                  {careful, Applied, Connected, time.Minute, Undecided},
		"soaked":                   {careful, Applied, Connected, time.Hour, Succeeded},
		"soaked, but not there":    {careful, Applied, Reconnecting, time.Hour, Undecided},
		"goes away while it soaks": {careful, Applied, Offline, time.Minute, WentOffline},
		"leaves, with no soak":     {Plan{}, Applied, Offline, 0, Succeeded},
	} {
		if got := c.plan.Evaluate(Observation{c.phase, since, c.presence}, since.Add(c.after)); got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}
