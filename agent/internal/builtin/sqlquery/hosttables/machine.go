// Package hosttables has the tables that describe the machine that an agent runs on. The tables only read, never
// sleep to take a sample, and show no secret. For a table that Bee also has, SELECT * returns exactly Bee's columns.
package hosttables

import (
	"context"
	"maps"
	"math"
	"runtime"
	"slices"
	"strings"

	"github.com/shirou/gopsutil/v4/cpu"
	gohost "github.com/shirou/gopsutil/v4/host"
	"github.com/shirou/gopsutil/v4/mem"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/builtin/sqlquery"
	"github.com/yakgate/yakgate/agent/internal/mounts"
	"github.com/yakgate/yakgate/internal/base/rows"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

type yielder = func(row ...rows.Value) bool

// Machine wraps a command.Host and adds tables. Give the Machine to the agent in place of the wrapped host, so that
// each heartbeat records a CPU reading for cpu_usage to compare with.
type Machine struct {
	command.Host
	cpu    cpuReadings
	mounts mounts.Meter
}

// New wraps a host. It reads nothing.
func New(host command.Host) *Machine { return &Machine{Host: host} }

// Status records a CPU reading, and returns the wrapped host's status.
func (m *Machine) Status(ctx context.Context) (*agentv1.SystemLoad, map[string]agentv1.ServiceState) {
	_, _, _ = m.cpu.read(ctx) // A query that needs the figures reports the error.
	return m.Host.Status(ctx)
}

// Tables returns every table.
func (m *Machine) Tables() []sqlquery.Table {
	table := func(name string, read func(context.Context, yielder) error, columns, extra string) sqlquery.Table {
		t := sqlquery.Table{Name: name, Rows: read, Columns: sqlquery.Columns(columns)}
		if extra != "" {
			more := sqlquery.Columns(extra)
			t.Columns = append(t.Columns, more...)
			t.Extra = len(more)
		}
		return t
	}
	const usage = "used_bytes integer, total_bytes integer, free_bytes integer"
	return []sqlquery.Table{
		table("cpu_usage", m.cpuUsage, "idle real, user real, system real, iowait real", "steal real, seconds real"),
		table("memory_usage", memoryUsage, usage, "used_percent real"),
		table("swap_usage", swapUsage, usage, "used_percent real"),
		table("filesystem", m.filesystems, "name text, mount_on text, total_bytes integer, used_bytes integer, free_bytes integer",
			"used_percent real, type text, inodes_total integer, inodes_used integer"),
		table("host_basic", m.hostBasic, "host_name text, cpu_core integer, cpu_model text, uptime integer, memory integer", ""),
		table("os_info", m.osInfo, "os_type text, version text, host_name text", "distro text, distro_version text, arch text"),
		table("processes", processes, "pid integer, parent_pid integer, name text, state text, uid integer, user text, "+
			"threads integer, rss_bytes integer, cpu_seconds real, started_at text, executable text", ""),
		table("listening_ports", listeningPorts, "protocol text, address text, port integer, pid integer, process text", ""),
		table("network", network, "name text, up integer, mac text, mtu integer, addresses text, rx_bytes integer, tx_bytes integer, "+
			"rx_packets integer, tx_packets integer, rx_errors integer, tx_errors integer, rx_dropped integer, tx_dropped integer", ""),
		table("services", m.services, "name text, state text", ""),
		table("sites", m.sites, "domain text, aliases text, web_server text, kind text, certificate text", ""),
		table("certificates", m.certificates, "name text, domains text, not_before text, not_after text, serial text, auto_renew integer", ""),
	}
}

func count(n uint64) rows.Value { return rows.Int(int64(n)) }

// percent returns NULL if part and whole are both 0.
func percent(part, whole uint64) rows.Value { return share(float64(part), float64(whole)) }

func share(part, whole float64) rows.Value { return rows.Float(math.Round(10_000*part/whole) / 100) }

func yieldUsage(yield yielder, total, free uint64) {
	used := total - min(free, total)
	yield(count(used), count(total), count(free), percent(used, total))
}

func memoryUsage(ctx context.Context, yield yielder) error {
	memory, err := mem.VirtualMemoryWithContext(ctx)
	if err == nil {
		yieldUsage(yield, memory.Total, memory.Available)
	}
	return err
}

func swapUsage(ctx context.Context, yield yielder) error {
	swap, err := mem.SwapMemoryWithContext(ctx)
	if err == nil {
		yieldUsage(yield, swap.Total, swap.Free)
	}
	return err
}

func (m *Machine) hostBasic(ctx context.Context, yield yielder) error {
	uptime, err := gohost.UptimeWithContext(ctx)
	if err != nil {
		return err
	}
	memory, err := mem.VirtualMemoryWithContext(ctx)
	if err != nil {
		return err
	}
	var model string
	if cpus, _ := cpu.InfoWithContext(ctx); len(cpus) > 0 {
		model = cpus[0].ModelName
	}
	hostname := m.Describe(ctx).GetFacts()["hostname"]
	yield(rows.String(hostname), rows.Int(int64(runtime.NumCPU())), rows.String(model), count(uptime), count(memory.Total))
	return nil
}

func (m *Machine) osInfo(ctx context.Context, yield yielder) error {
	facts := m.Describe(ctx).GetFacts()
	fact := func(name string) rows.Value { return sqlquery.Optional(facts[name]) }
	// Bee capitalises the name as uname does: Linux, Darwin.
	system := strings.ToUpper(runtime.GOOS[:1]) + runtime.GOOS[1:]
	yield(rows.String(system), fact("kernel"), fact("hostname"), fact("distro"), fact("distro_version"), fact("arch"))
	return nil
}

func (m *Machine) services(ctx context.Context, yield yielder) error {
	_, states := m.Status(ctx)
	for _, name := range slices.Sorted(maps.Keys(states)) {
		state := strings.ToLower(strings.TrimPrefix(states[name].String(), "SERVICE_STATE_"))
		if !yield(rows.String(name), rows.String(state)) {
			break
		}
	}
	return nil
}

func list(items []string) rows.Value { return rows.String(strings.Join(items, ",")) }

func (m *Machine) sites(ctx context.Context, yield yielder) error {
	for _, s := range m.Describe(ctx).GetSites() {
		if !yield(rows.String(s.GetDomain()), list(s.GetAliases()), rows.String(s.GetWebServer()),
			rows.String(s.GetKind()), sqlquery.Optional(s.GetCertificate())) {
			break
		}
	}
	return nil
}

func (m *Machine) certificates(ctx context.Context, yield yielder) error {
	for _, c := range m.Describe(ctx).GetCertificates() {
		if !yield(rows.String(c.GetName()), list(c.GetDomains()), sqlquery.Time(c.GetNotBefore().AsTime()),
			sqlquery.Time(c.GetNotAfter().AsTime()), rows.String(c.GetSerial()), sqlquery.Bool(c.GetAutoRenew())) {
			break
		}
	}
	return nil
}
