package config

import (
	"fmt"
	"strings"
	"time"

	"github.com/spf13/pflag"
)

// Moment is a flag for a point in time. It takes a date, a date and a time, or a length of time that is counted
// back from now. A time without an offset is in the user's zone.
func Moment(p *time.Time) pflag.Value { return &moment{at: p} }

type moment struct {
	at   *time.Time
	text string
}

func (*moment) Type() string { return "time" }

func (m *moment) String() string { return m.text }

func (m *moment) Set(text string) (err error) {
	m.text = text
	*m.at, err = parseMoment(text, time.Now())
	return err
}

func parseMoment(text string, now time.Time) (time.Time, error) {
	trimmed := strings.TrimSpace(text)
	if ago, err := parseDuration(strings.TrimSuffix(strings.ToLower(trimmed), "ago")); err == nil {
		return now.Add(-ago), nil
	}
	stamp := strings.Replace(strings.ToUpper(trimmed), " ", "T", 1)
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04Z07:00", "2006-01-02T15:04:05", "2006-01-02T15:04", time.DateOnly} {
		if t, err := time.ParseInLocation(layout, stamp, now.Location()); err == nil {
			return t, nil
		}
	}
	return time.Time{}, fmt.Errorf("%.40q is not a time; give how long ago, such as 2h or 7d, or a date such as 2026-03-01, "+
		"'2026-03-01 14:30' or 2026-03-01T14:30:00Z", text)
}
