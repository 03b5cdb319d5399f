package frames

import (
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// Timestamp formats a time as envelopes and proofs carry it.
func Timestamp(t time.Time) string { return t.UTC().Format(time.RFC3339Nano) }

// CheckTimestamp reads a peer's timestamp, and refuses one that is too far from now.
func CheckTimestamp(timestamp string, now time.Time) (time.Time, error) {
	sent, err := time.Parse(time.RFC3339Nano, timestamp)
	if err != nil {
		return sent, fault.Field("timestamp", "%.40q is not an RFC 3339 time", timestamp)
	}
	skew := sent.Sub(now)
	if skew.Abs() <= wirelimit.ClockSkew {
		return sent, nil
	}
	skew = skew.Round(time.Second)
	direction := "ahead of"
	if skew < 0 {
		direction = "behind"
	}
	return sent, fault.Retry(fault.ReplayDetected,
		"the sender's clock is %s %s the receiver's, and %s is the most allowed; set both clocks by NTP",
		skew.Abs(), direction, wirelimit.ClockSkew).With("skew", skew.String())
}
