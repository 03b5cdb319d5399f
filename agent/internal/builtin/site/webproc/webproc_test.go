package webproc

import (
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
	"unicode/utf8"
)

func needsProc(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("needs /proc")
	}
}

func TestAListenerBelongsOnlyToItsProcess(t *testing.T) {
	needsProc(t)
	for _, address := range []string{"127.0.0.2:0", "[::1]:0"} {
		listener, err := net.Listen("tcp", address)
		if err != nil {
			t.Skip(err)
		}
		defer listener.Close()
		isIt := func(l Listener) bool { return l.AddrPort == netip.MustParseAddrPort(listener.Addr().String()) }
		if !slices.ContainsFunc(Process(os.Getpid()).Listeners(), isIt) || slices.ContainsFunc(Process(os.Getppid()).Listeners(), isIt) {
			t.Errorf("%s is not this process's alone", listener.Addr())
		}
	}
}

func TestTheFileLimitOfARunningProcessIsRaisedAndNeverLowered(t *testing.T) {
	needsProc(t)
	if testing.Short() {
		t.Skip("starts a program")
	}
	cmd := exec.CommandContext(t.Context(), "/bin/sh", "-c", "ulimit -S -n 64; echo; exec sleep 600")
	output, _ := cmd.StdoutPipe()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Wait() })
	_, _ = output.Read(make([]byte, 1))
	p := Process(cmd.Process.Pid)
	limits := []int{p.FileLimit()}
	for _, want := range []int{200, 100} {
		p.RaiseFileLimit(want)
		limits = append(limits, p.FileLimit())
	}
	if !slices.Equal(limits, []int{64, 200, 200}) {
		t.Errorf("the limits were %v", limits)
	}
	if !p.StartedAfter(time.Now().Add(-time.Hour)) || p.StartedAfter(time.Now().Add(time.Second)) {
		t.Error("the process did not start within the last hour")
	}
}

func TestAnErrorLogGivesOnlyTheMainProcessesNewErrors(t *testing.T) {
	const pid = 1 << 30 // No process has this ID.
	for _, c := range []struct {
		log   string
		want  []string
		fatal bool
	}{
		{log: "2027/01/02 10:00:00 [error] 7#7: *1 open() failed, client: 192.0.2.1\n2027/01/02 10:00:00 [notice] PID#PID: signal 1\n"},
		{log: "2027/01/02 10:00:00 [emerg] PID#PID: this line has no end yet"},
		{log: strings.Repeat("2027/01/02 10:00:00 [emerg] PID#PID: bind() to :81 failed\n", 2), want: []string{"bind() to :81 failed"}},
		{log: "2027/01/02 10:00:00 [emerg] PID#PID: still could not bind()\n", want: []string{"still could not bind()"}, fatal: true},
		{log: "[Sat Jan 02 2027] [php:error] [pid 7:tid 8] a visitor's\n[Sat Jan 02 2027] [:emerg] [pid PID:tid PID] AH00020: Failed\n", want: []string{"AH00020: Failed"}},
		{log: "AH00558: no name\n(98)Address already in use: AH00072: make_sock\n", want: []string{"(98)Address already in use: AH00072: make_sock"}},
	} {
		path := filepath.Join(t.TempDir(), "error.log")
		old := "2027/01/01 10:00:00 [emerg] PID#PID: an old error\n"
		write := func(text string) {
			if err := os.WriteFile(path, []byte(strings.ReplaceAll(text, "PID", strconv.Itoa(pid))), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		write(old)
		log := Process(pid).OpenErrorLog(path)
		write(old + c.log)
		if lines, fatal := log.Read(); !slices.Equal(lines, c.want) || fatal != c.fatal {
			t.Errorf("%q gave %q, %t", c.log, lines, fatal)
		}
		log.Close()
	}
}

func FuzzLinesFromTheSystemAreReadWithinLimits(f *testing.F) {
	f.Add("0: 0100007F:0050 00000000:0000 0A 0:0 0:0 0 0 0 1234")
	f.Add("a b [emerg] 1#1: " + strings.Repeat("é", ErrorLogLineBytes))
	f.Fuzz(func(t *testing.T, line string) {
		if l, ok := parseListener(line); ok && !l.IsValid() {
			t.Errorf("%q gave %v", line, l)
		}
		log := &ErrorLog{pid: "1"}
		log.add(line)
		for _, quoted := range log.lines {
			if len(quoted) > ErrorLogLineBytes || !utf8.ValidString(quoted) {
				t.Errorf("%q gave %q", line, quoted)
			}
		}
	})
}
