package supervisor

import (
	"context"

	"github.com/coreos/go-systemd/v22/dbus"
	godbus "github.com/godbus/dbus/v5"
)

// addressRange and deviceRule have the fields of systemd's types, in order.
type (
	addressRange struct {
		Family  int32
		Address []byte
		Prefix  uint32
	}
	deviceRule struct{ Device, Rights string }
)

// unitLimits returns the limits of a service that belong to its cgroup. A job's scope is another cgroup, so it needs
// a copy of them, or it would be a way round what the host's operator has set.
func unitLimits(ctx context.Context, conn *dbus.Conn, service string) ([]dbus.Property, error) {
	all, err := conn.GetUnitTypePropertiesContext(ctx, service, "Service")
	if err != nil {
		return nil, err
	}
	var limits []dbus.Property
	add := func(name string, value godbus.Variant) {
		limits = append(limits, dbus.Property{Name: name, Value: value})
	}
	const unlimited = ^uint64(0)
	for _, name := range []string{"MemoryHigh", "MemoryMax", "MemorySwapMax", "CPUQuotaPerSecUSec", "CPUWeight", "IOWeight", "TasksMax"} {
		if value, ok := all[name].(uint64); ok && (value != unlimited || name == "TasksMax") {
			add(name, godbus.MakeVariant(value))
		}
	}
	for _, name := range []string{"IPAddressAllow", "IPAddressDeny"} {
		var ranges []addressRange
		if value, ok := all[name]; ok && godbus.Store([]any{value}, &ranges) == nil && len(ranges) > 0 {
			add(name, godbus.MakeVariant(ranges))
		}
	}
	var rules []deviceRule
	if value, ok := all["DeviceAllow"]; ok && godbus.Store([]any{value}, &rules) == nil && len(rules) > 0 {
		add("DeviceAllow", godbus.MakeVariant(rules))
	}
	if policy, ok := all["DevicePolicy"].(string); ok {
		add("DevicePolicy", godbus.MakeVariant(policy))
	}
	return limits, nil
}
