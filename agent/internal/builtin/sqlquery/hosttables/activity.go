package hosttables

import (
	"cmp"
	"context"
	"net"
	"slices"
	"syscall"
	"time"

	gohost "github.com/shirou/gopsutil/v4/host"
	gonet "github.com/shirou/gopsutil/v4/net"

	"github.com/yakgate/yakgate/agent/internal/builtin/sqlquery"
	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/internal/base/rows"
)

func processes(ctx context.Context, yield yielder) error {
	boot, err := gohost.BootTimeWithContext(ctx)
	if err != nil {
		return err
	}
	var users process.UserNames
	for _, pid := range process.IDs() {
		p, ok := process.Inspect(pid)
		if !ok {
			continue
		}
		user := sqlquery.Optional(users.Of(ctx, p.UID))
		if !yield(rows.Int(int64(pid)), rows.Int(p.Parent), rows.String(p.Name), rows.String(p.State), rows.Int(p.UID), user,
			rows.Int(p.Threads), rows.Int(p.ResidentBytes), rows.Float(float64(p.CPU.Milliseconds())/1000),
			sqlquery.Time(time.Unix(int64(boot), 0).Add(p.Started)), sqlquery.Optional(p.Executable)) {
			break
		}
	}
	return nil
}

func listeningPorts(ctx context.Context, yield yielder) error {
	sockets, err := gonet.ConnectionsWithoutUidsWithContext(ctx, "inet")
	if err != nil {
		return err
	}
	sockets = slices.DeleteFunc(sockets, func(s gonet.ConnectionStat) bool {
		// UDP has no listening state. A UDP socket with no peer accepts packets from anyone, so it counts.
		return s.Status != "LISTEN" && (s.Type != syscall.SOCK_DGRAM || s.Raddr.Port != 0)
	})
	slices.SortStableFunc(sockets, func(a, b gonet.ConnectionStat) int { return cmp.Compare(a.Laddr.Port, b.Laddr.Port) })
	for _, s := range sockets {
		protocol := "tcp"
		if s.Type == syscall.SOCK_DGRAM {
			protocol = "udp"
		}
		var pid, name rows.Value
		if s.Pid != 0 {
			owner, _ := process.Find(int(s.Pid))
			pid = rows.Int(int64(s.Pid))
			name = sqlquery.Optional(owner.Name)
		}
		if !yield(rows.String(protocol), rows.String(s.Laddr.IP), rows.Int(int64(s.Laddr.Port)), pid, name) {
			break
		}
	}
	return nil
}

func network(ctx context.Context, yield yielder) error {
	interfaces, err := net.Interfaces()
	if err != nil {
		return err
	}
	counters, err := gonet.IOCountersWithContext(ctx, true)
	if err != nil {
		return err
	}
	for _, i := range interfaces {
		var addresses []string
		found, _ := i.Addrs() // An interface that was just removed has no addresses.
		for _, address := range found {
			addresses = append(addresses, address.String())
		}
		row := []rows.Value{
			rows.String(i.Name), sqlquery.Bool(i.Flags&net.FlagUp != 0), sqlquery.Optional(i.HardwareAddr.String()),
			rows.Int(int64(i.MTU)), list(addresses),
		}
		if at := slices.IndexFunc(counters, func(c gonet.IOCountersStat) bool { return c.Name == i.Name }); at >= 0 {
			c := counters[at]
			for _, n := range []uint64{c.BytesRecv, c.BytesSent, c.PacketsRecv, c.PacketsSent, c.Errin, c.Errout, c.Dropin, c.Dropout} {
				row = append(row, count(n))
			}
		}
		if !yield(row...) {
			break
		}
	}
	return nil
}
