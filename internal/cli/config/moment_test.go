package config

import (
	"testing"
	"time"
)

func TestAMomentIsReadAsPeopleTypeIt(t *testing.T) {
	now := time.Date(2026, 3, 10, 12, 0, 0, 0, time.FixedZone("east", 2*60*60))
	for text, want := range map[string]string{
		"2h": "2026-03-10T08:00:00Z", "7d ago": "2026-03-03T10:00:00Z", " 2026-03-01\r": "2026-02-28T22:00:00Z",
		"2026-03-01 14:30": "2026-03-01T12:30:00Z", "2026-03-01t14:30:15z": "2026-03-01T14:30:15Z",
		"2026-03-01 14:30-05:00": "2026-03-01T19:30:00Z", "2026-03-01T14:30:15.5+01:00": "2026-03-01T13:30:15.5Z",
		"": "", "30": "", "01/03/2026": "", "2026-02-30": "", "-2h": "", "ago": "",
	} {
		got, err := parseMoment(text, now)
		if want == "" && err == nil || want != "" && got.UTC().Format(time.RFC3339Nano) != want {
			t.Errorf("%q gave %s, %v; want %q", text, got, err, want)
		}
	}
}

func FuzzMoment(f *testing.F) {
	f.Add("2026-03-01 14:30")
	f.Add("65535d1h ago")
	now := time.Date(2026, 3, 10, 12, 0, 0, 0, time.UTC)
	f.Fuzz(func(t *testing.T, text string) {
		got, err := parseMoment(text, now)
		if err != nil {
			return
		}
		if again, err := parseMoment(got.Format(time.RFC3339Nano), now); err != nil || !again.Equal(got) {
			t.Errorf("%q gave %s, which reads back as %s, %v", text, got, again, err)
		}
	})
}
