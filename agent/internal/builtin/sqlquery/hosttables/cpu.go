package hosttables

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/shirou/gopsutil/v4/cpu"
	gohost "github.com/shirou/gopsutil/v4/host"

	"github.com/yakgate/yakgate/internal/base/rows"
)

// cpuReading is the seconds that all CPUs have spent since boot, in the order of
// the table's columns. The zero value is the reading at boot.
type cpuReading struct {
	spent [5]float64
	at    time.Time
}

// cpuReadings keeps two readings, so that one of them is always at least a second old. The kernel counts in ticks,
// so a comparison over a shorter interval would be mostly noise.
type cpuReadings struct {
	mu           sync.Mutex
	older, newer cpuReading
}

func (c *cpuReadings) read(ctx context.Context) (from, to cpuReading, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	times, err := cpu.TimesWithContext(ctx, false)
	if err != nil || len(times) == 0 {
		return from, to, errors.Join(errors.New("the system gives no CPU times"), err)
	}
	t := times[0]
	to = cpuReading{[...]float64{t.Idle, t.User + t.Nice, t.System + t.Irq + t.Softirq, t.Iowait, t.Steal}, time.Now()}
	return c.record(to), to, nil
}

// record stores a new reading if the last one is at least a second old. It returns the reading to compare with.
func (c *cpuReadings) record(now cpuReading) cpuReading {
	if now.at.Sub(c.newer.at) >= time.Second {
		c.older, c.newer = c.newer, now
	}
	return c.older
}

func shares(from, to cpuReading) []rows.Value {
	var total float64
	for i := range to.spent {
		to.spent[i] = max(0, to.spent[i]-from.spent[i]) // iowait can run backwards
		total += to.spent[i]
	}
	var row []rows.Value
	for _, spent := range to.spent {
		row = append(row, share(spent, total))
	}
	return row
}

func (m *Machine) cpuUsage(ctx context.Context, yield yielder) error {
	from, to, err := m.cpu.read(ctx)
	if err != nil {
		return err
	}
	seconds := to.at.Sub(from.at).Round(time.Millisecond).Seconds()
	if from.at.IsZero() {
		uptime, err := gohost.UptimeWithContext(ctx)
		if err != nil {
			return err
		}
		seconds = float64(uptime)
	}
	yield(append(shares(from, to), rows.Float(seconds))...)
	return nil
}
