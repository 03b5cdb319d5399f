package hosttables

import (
	"context"
	"fmt"
	"math"
	"net"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shirou/gopsutil/v4/disk"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/builtin/sqlquery"
	"github.com/yakgate/yakgate/agent/internal/builtin/sqlquery/querytest"
	"github.com/yakgate/yakgate/agent/internal/host"
	"github.com/yakgate/yakgate/internal/base/rows"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

func queryOf(config host.Config) command.Command {
	return sqlquery.Command(New(host.New(config)).Tables()...)
}

func ask(t *testing.T, format string, args ...any) querytest.Answer {
	t.Helper()
	return querytest.MustRun(t, queryOf(host.Config{}), fmt.Sprintf(format, args...))
}

func output(t *testing.T, argv ...string) string {
	t.Helper()
	out, err := exec.Command(argv[0], argv[1:]...).Output()
	if err != nil {
		t.Fatal(argv, err)
	}
	return strings.TrimSpace(string(out))
}

// numbersAfter reads the numbers on the line of a text that begins with a word.
func numbersAfter(t *testing.T, text, word string) (numbers []float64) {
	t.Helper()
	for line := range strings.Lines(text) {
		if fields := strings.Fields(line); len(fields) > 0 && fields[0] == word {
			for _, field := range fields[1:] {
				if n, err := strconv.ParseFloat(strings.TrimSuffix(field, "%"), 64); err == nil {
					numbers = append(numbers, n)
				}
			}
			return numbers
		}
	}
	t.Fatalf("no %s in %s", word, text)
	return nil
}

// agree wants each figure of a row between what another source says before and
// after it. A busy machine can move a figure there and back, so it has some tries.
func agree(t *testing.T, sql string, slack float64, source func() []float64) {
	t.Helper()
	var complaint string
	for range 50 {
		before, row, after := source(), ask(t, "%s", sql).Rows[0], source()
		complaint = ""
		for i, v := range row {
			if got, err := strconv.ParseFloat(v.String(), 64); err != nil || got < min(before[i], after[i])-slack || got > max(before[i], after[i])+slack {
				complaint = fmt.Sprintf("%s: got %v, between %f and %f", sql, row, before, after)
			}
		}
		if complaint == "" {
			return
		}
	}
	t.Error(complaint)
}

func TestFilesystemAgreesWithDf(t *testing.T) {
	for _, mount := range []string{"/", "/dev/shm"} {
		agree(t, "SELECT total_bytes, used_bytes, free_bytes, ceil(used_percent), inodes_total, inodes_used FROM filesystem() WHERE mount_on = '"+mount+"'", 1,
			func() []float64 {
				return numbersAfter(t, output(t, "df", "-B1", "--output=target,size,used,avail,pcent,itotal,iused", mount), mount)
			})
		df := strings.Fields(output(t, "df", "--output=source,fstype", mount))
		if got := ask(t, "SELECT name, type FROM filesystem WHERE mount_on IN ('%s', '/proc')", mount); got.String() != fmt.Sprintf("[%q]", df[2:]) {
			t.Errorf("got %s, and df says %q", got, df)
		}
	}
}

func TestMemoryAndSwapAgreeWithProc(t *testing.T) {
	for table, names := range map[string][2]string{"memory_usage": {"MemTotal:", "MemAvailable:"}, "swap_usage": {"SwapTotal:", "SwapFree:"}} {
		agree(t, "SELECT * FROM "+table+"()", 0, func() []float64 {
			info := output(t, "cat", "/proc/meminfo")
			total, free := 1024*numbersAfter(t, info, names[0])[0], 1024*numbersAfter(t, info, names[1])[0]
			return []float64{total - free, total, free}
		})
	}
}

func TestCPUAgreesWithProc(t *testing.T) {
	// With no earlier reading, the shares are those since boot.
	agree(t, "SELECT *, steal FROM cpu_usage()", 0.01, func() []float64 {
		n := numbersAfter(t, output(t, "cat", "/proc/stat"), "cpu")
		percent := (n[0] + n[1] + n[2] + n[3] + n[4] + n[5] + n[6] + n[7]) / 100
		return []float64{n[3] / percent, (n[0] + n[1]) / percent, (n[2] + n[5] + n[6]) / percent, n[4] / percent, n[7] / percent}
	})
}

func TestCPUIsMeasuredFromAReadingAtLeastASecondOld(t *testing.T) {
	var readings cpuReadings
	for _, c := range []struct {
		ms         int64
		idle, user float64
		want       string
	}{{10_000, 90, 10, "90.0"}, {20_000, 91, 19, "10.0"}, {20_500, 92, 19, "18.18"}, {21_000, 92, 20, "50.0"}} {
		now := cpuReading{[5]float64{c.idle, c.user}, time.UnixMilli(c.ms)}
		if got := shares(readings.record(now), now); got[0].String() != c.want {
			t.Errorf("at %d ms: got %v, want %s idle", c.ms, got, c.want)
		}
	}
	m := New(host.New(host.Config{}))
	if m.Status(t.Context()); m.cpu.newer.at.IsZero() {
		t.Error("a heartbeat left no reading")
	}
}

func TestHostAndOSAgreeWithUnameAndProc(t *testing.T) {
	if got, want := ask(t, "SELECT * FROM os_info()"), []string{"Linux", output(t, "uname", "-r"), output(t, "uname", "-n")}; got.String() != fmt.Sprintf("[%q]", want) {
		t.Errorf("got %s, want %q", got, want)
	}
	agree(t, "SELECT cpu_core, uptime, memory FROM host_basic()", 1, func() []float64 {
		uptime := numbersAfter(t, "up "+output(t, "cat", "/proc/uptime"), "up")[0]
		return []float64{float64(runtime.NumCPU()), math.Floor(uptime), 1024 * numbersAfter(t, output(t, "cat", "/proc/meminfo"), "MemTotal:")[0]}
	})
}

func TestProcessesAgreeWithProcAndShowNoArguments(t *testing.T) {
	child := exec.Command("sh", "-c", "echo ready; read -r _", "--password=hunter2")
	child.Env = []string{"TOKEN=hunter2"}
	stdin, _ := child.StdinPipe()
	stdout, _ := child.StdoutPipe()
	began := time.Now()
	if err := child.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = stdin.Close(), child.Wait() })
	_, _ = stdout.Read(make([]byte, 8))
	pid := child.Process.Pid
	got := ask(t, "SELECT parent_pid, name, uid, user, threads, executable, unixepoch(started_at) BETWEEN %d AND unixepoch() + 2 FROM processes WHERE pid = %d", began.Unix()-3, pid)
	want := fmt.Sprintf(`[[%d "sh" %d %q 1 %q 1]]`, os.Getpid(), os.Geteuid(), output(t, "id", "-un"), output(t, "readlink", "-f", child.Path))
	if got.String() != want {
		t.Errorf("got %s, want %s", got, want)
	}
	if all := ask(t, "SELECT * FROM processes WHERE pid = %d", pid); strings.Contains(all.String(), "hunter2") {
		t.Errorf("got %s", all)
	}
	agree(t, fmt.Sprint("SELECT rss_bytes, cpu_seconds FROM processes WHERE pid = ", os.Getpid()), 0, func() []float64 {
		self := fmt.Sprint("/proc/", os.Getpid())
		stat := numbersAfter(t, output(t, "cat", self+"/stat"), strconv.Itoa(os.Getpid()))
		return []float64{1024 * numbersAfter(t, output(t, "cat", self+"/status"), "VmRSS:")[0], (stat[10] + stat[11]) / 100}
	})
}

func TestListeningPortsAreThoseThatListen(t *testing.T) {
	tcp, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer tcp.Close()
	udp, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer udp.Close()
	for _, address := range []net.Addr{tcp.Addr(), udp.LocalAddr()} {
		client, err := net.Dial(address.Network(), address.String())
		if err != nil {
			t.Fatal(err)
		}
		defer client.Close()
	}
	got := ask(t, "SELECT protocol, address || ':' || port, process FROM listening_ports WHERE pid = %d ORDER BY 1", os.Getpid())
	name := output(t, "cat", fmt.Sprintf("/proc/%d/comm", os.Getpid()))
	if want := fmt.Sprintf(`[["tcp" %q %q] ["udp" %q %[2]q]]`, tcp.Addr(), name, udp.LocalAddr()); got.String() != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestNetworkAgreesWithProc(t *testing.T) {
	agree(t, `SELECT rx_bytes, rx_packets, rx_errors, rx_dropped, tx_bytes, tx_packets, tx_errors, tx_dropped
		FROM network WHERE name = 'lo' AND up AND addresses LIKE '127.0.0.1/8%'`, 0, func() []float64 {
		n := numbersAfter(t, strings.ReplaceAll(output(t, "cat", "/proc/net/dev"), ":", " "), "lo")
		return append(n[:4:4], n[8:12]...)
	})
}

func TestServicesSitesAndCertificatesAreThoseThatTheAgentReports(t *testing.T) {
	query := queryOf(host.Config{
		Docker: func(context.Context) agentv1.ServiceState { return agentv1.ServiceState_SERVICE_STATE_STOPPED },
		Describers: []func(*agentv1.Host){func(h *agentv1.Host) {
			h.Sites = []*agentv1.Site{{Domain: "a.test", Aliases: []string{"b.test", "c.test"}, WebServer: "nginx", Kind: "php"}}
			h.Certificates = []*agentv1.SiteCertificate{{
				Name: "a", Domains: []string{"a.test"}, Serial: "0f", AutoRenew: true,
				NotBefore: &timestamppb.Timestamp{Seconds: 1}, NotAfter: &timestamppb.Timestamp{Seconds: 86400},
			}}
		}},
	})
	for sql, want := range map[string]string{
		"SELECT * FROM services WHERE name = 'docker'":                             `[["docker" "stopped"]]`,
		"SELECT * FROM sites":                                                      `[["a.test" "b.test,c.test" "nginx" "php" null]]`,
		"SELECT * FROM certificates WHERE not_after < datetime('now', '+14 days')": `[["a" "a.test" "1970-01-01 00:00:01" "1970-01-02 00:00:00" "0f" 1]]`,
	} {
		if got := querytest.MustRun(t, query, sql); got.String() != want {
			t.Errorf("%s: got %s", sql, got)
		}
	}
}

func TestAMountThatHangsHasNoFiguresAndIsAskedOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var asked atomic.Int32
		usage := func(path string) (*disk.UsageStat, error) {
			if path == "/nfs" {
				asked.Add(1)
				<-t.Context().Done()
			}
			return &disk.UsageStat{Total: 9}, nil
		}
		m := New(nil)
		for range 2 {
			var totals []rows.Value
			m.measure(t.Context(), []disk.PartitionStat{{Mountpoint: "/nfs"}, {Mountpoint: "/"}}, usage, func(row ...rows.Value) bool {
				totals = append(totals, row[2])
				return true
			})
			if fmt.Sprint(totals) != "[null 9]" || asked.Load() != 1 {
				t.Errorf("got %v, after %d questions", totals, asked.Load())
			}
		}
	})
}
