package bee

import (
	"bytes"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/yakgate/yakgate/gateway/internal/adapters/bee/wire"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/quota"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

var urls = map[string]address{
	"agent://:KEY@web-1":                                                    {apiKey: "KEY", server: "web-1"},
	"agent://me:KEY@127.0.0.1:6142":                                         {apiKey: "KEY", server: "127.0.0.1"},
	" bee://me:K%45Y@[::1]:22/?DIALECT=Spec":                                {apiKey: "KEY", server: "::1", options: options{dialect: wire.Spec}},
	"sqlite:remote:password://me:KEY@web-1:-1?tenant=acme&dialect=released": {apiKey: "KEY", server: "web-1", tenant: "acme"},
	"sqlite:remote:password://a@b:KEY@web_1:22/bee?os_version=RHEL 7 100%&environments=[PATH: a@b;c,HOME:/x?]": {apiKey: "KEY", server: "web_1", options: options{environments: "PATH: a@b;c,HOME:/x?,", jdbc: true}},
	"agent://:KEY@web-1?environments=%5BA%3Ab%5D&dialect=spec":                                                 {apiKey: "KEY", server: "web-1", options: options{environments: "A:b,", dialect: wire.Spec}},
}

func TestURLsAreReadAsClientsWriteThem(t *testing.T) {
	for url, want := range urls {
		if got, err := parseAddress(url); err != nil || got != want {
			t.Errorf("%s is %+v, %v", url, got, err)
		}
	}
}

func TestABadURLIsRefusedWithoutQuotingIt(t *testing.T) {
	for url, words := range map[string]string{
		"sqlite:agent:default": "no credentials", "agent://127.0.0.1:6142": "no credentials", "agent://SECRET@web-1": "no credentials",
		"agent://me:SECRET@": "host must be", "agent://me:SECRET@SECRET": "host must be", "lua:remote:password://me:SECRET@web-1": "Lua",
		"agent://me:SECRET@web-1?dialect=SECRET": "released or spec", "agent://me:SECRET@web-1?rows_per_second=0": "positive",
	} {
		_, err := parseAddress(url)
		if err == nil || !strings.Contains(err.Error(), words) || strings.Contains(strings.ToUpper(err.Error()), "SECRET") || len(err.Error()) > math.MaxInt8 {
			t.Errorf("%s gave %v, want %q", url, err, words)
		}
	}
}

func FuzzParseAddress(f *testing.F) {
	for url := range urls {
		f.Add(url)
	}
	f.Fuzz(func(t *testing.T, url string) {
		if a, err := parseAddress(url); err == nil && (a.apiKey == "" || a.server == "") {
			t.Errorf("took %+v", a)
		}
	})
}

func FuzzParseEnvironment(f *testing.F) {
	for _, seed := range []string{"", "A : b:c, B:,", "A", "1:b", "A:%00", "A%3Db:c"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, list string) {
		env, _ := parseEnvironment(list)
		for name, value := range env {
			if name == "" || strings.ContainsAny(name, "= \x00") || strings.ContainsRune(value, 0) {
				t.Errorf("took %q=%q", name, value)
			}
		}
	})
}

func TestAPingIsAnsweredAtAnyTime(t *testing.T) {
	inRig(t, func(r *rig) {
		busy := r.login("")
		busy.ask(1, "wait")
		busy.expect(1, wire.Columns, wire.Row)
		for _, c := range []*caller{r.dial("192.0.2.1"), busy} {
			for _, data := range [][]byte{{0}, nil} {
				c.send(wire.Packet{Command: wire.CmdPing, Data: data})
				c.read(wire.CmdPong)
			}
		}
	})
}

func TestAStatementBeforeConnectingIsRefused(t *testing.T) {
	inRig(t, func(r *rig) {
		c := r.dial("192.0.2.1")
		c.ask(1, "SELECT 1")
		if answer := c.connected(); answer.Failure.Code != int32(fault.WrongState) {
			r.t.Errorf("got %v", answer)
		}
		c.expectClose()
	})
}

func TestStatementsRunSideBySideAndRowsStream(t *testing.T) {
	inRig(t, func(r *rig) {
		c := r.login("")
		c.ask(1, "wait")
		c.expect(1, wire.Columns, wire.Row)
		c.ask(math.MaxUint32, "quick")
		c.expect(math.MaxUint32, wire.Columns, wire.Row, wire.End)
		close(r.release)
		c.expect(1, wire.End)
	})
}

func TestAnswersThatCannotBeToldApartComeInOrder(t *testing.T) {
	for parameters, ids := range map[string][3]uint32{"dialect=spec": {1, 2, 0}, "": {7, 7, 7}} {
		inRig(t, func(r *rig) {
			c := r.login(parameters)
			c.ask(ids[0], "wait")
			c.ask(ids[1], "quick")
			c.expect(ids[2], wire.Columns, wire.Row)
			if synctest.Wait(); r.queued.Load() != 1 {
				r.t.Fatal("the second did not wait")
			}
			close(r.release)
			if row := c.expect(ids[2], wire.End, wire.Columns, wire.Row); row.Values[0].GetText() != "quick" {
				r.t.Errorf("got %v", row)
			}
		})
	}
}

func TestStatementsPastTheLimitWaitTheirTurn(t *testing.T) {
	inRig(t, func(r *rig) {
		const sent = BeeStatements + 5
		c := r.login("")
		for id := range uint32(sent) {
			c.ask(id, "wait")
		}
		if synctest.Wait(); r.queued.Load() != BeeStatements {
			r.t.Errorf("%d are open", r.queued.Load())
		}
		close(r.release)
		for range 3 * sent {
			c.read(wire.CmdReply)
		}
	})
}

func TestTheTimeoutIsPassedOnWithinItsLimit(t *testing.T) {
	inRig(t, func(r *rig) {
		c := r.login("")
		for asked, want := range map[int64]time.Duration{0: 0, 7: 7 * time.Second, math.MaxInt64: wirelimit.FanOutTimeout} {
			c.send(wire.Statement{ID: 1, Timeout: asked}.Packet())
			if c.expect(1, wire.Columns, wire.Row, wire.End); time.Duration(r.timeout.Load())*time.Second != want {
				r.t.Errorf("%d became %d", asked, r.timeout.Load())
			}
		}
		c.send(wire.Statement{ID: 2, Timeout: -1}.Packet())
		c.expectFailure(2, fault.InvalidArgs, "timeout")
	})
}

func TestABadPacketGetsAnErrorAndACloseAndCostsNobodyElse(t *testing.T) {
	inRig(t, func(r *rig) {
		other := r.login("")
		good := wire.Statement{ID: 9, SQL: "SELECT 1"}.Packet().Append(nil)
		with := func(at int, b byte) []byte { data := bytes.Clone(good); data[at] = b; return data }
		for _, bad := range []struct {
			data  []byte
			id    uint32
			code  fault.Code
			words string
		}{
			{[]byte("GET / HTTP/1.1\r\n"), 0, fault.InvalidArgs, "ff ff"},
			{with(2, 0x63), 0, fault.WrongState, "not 63"},
			{wire.Connect{URL: "agent://u:good@web-2"}.Packet().Append(nil), 0, fault.WrongState, "not 00"},
			{with(3, 0x80), 9, fault.LimitExceeded, fmt.Sprint(BeePacketBytes)},
			{with(len(good)-3, 0), 9, fault.InvalidArgs, "check value"},
			{with(len(good)-1, 0), 9, fault.InvalidArgs, "0d 0a"},
			{with(25, 0xff), 9, fault.InvalidArgs, "UTF-8"},
		} {
			c, began := r.login(""), time.Now()
			c.out <- bad.data
			c.expectFailure(bad.id, bad.code, bad.words)
			if c.expectClose(); time.Since(began) > 0 {
				r.t.Errorf("%q took %s", bad.words, time.Since(began))
			}
		}
		unauthenticated := r.dial("192.0.2.1")
		if answer := unauthenticated.connect(strings.Repeat("x", BeeConnectBytes)); answer.Failure.Code != int32(fault.LimitExceeded) {
			r.t.Errorf("a large connect request got %v", answer)
		}
		other.ask(1, "quick")
		other.expect(1, wire.Columns, wire.Row, wire.End)
	})
}

func TestAPacketThatTricklesEndsAtItsLimit(t *testing.T) {
	inRig(t, func(r *rig) {
		c := r.login("")
		time.Sleep(time.Hour) // the time between packets does not count
		began := time.Now()
		for _, b := range (wire.Statement{ID: 1}).Packet().Append(nil)[:4] {
			c.out <- []byte{b}
			time.Sleep(BeePacketTime / 5)
		}
		c.expectFailure(0, fault.Timeout, "did not arrive whole")
		if c.expectClose(); time.Since(began) != BeePacketTime {
			r.t.Errorf("it took %s", time.Since(began))
		}
	})
}

func TestPingsDoNotExtendTheTimeToLogIn(t *testing.T) {
	inRig(t, func(r *rig) {
		c, began := r.dial("192.0.2.1"), time.Now()
		time.Sleep(BeeLogin / 2)
		c.send(wire.Packet{Command: wire.CmdPing})
		c.read(wire.CmdPong)
		if c.expectClose(); time.Since(began) != BeeLogin {
			r.t.Errorf("it took %s", time.Since(began))
		}
	})
}

func TestAnIdleConnectionEndsAtItsLimit(t *testing.T) {
	inRig(t, func(r *rig) {
		c, began := r.login(""), time.Now()
		c.expectFailure(0, fault.Timeout, "no packet came")
		if c.expectClose(); time.Since(began) != BeeIdle {
			r.t.Errorf("it took %s", time.Since(began))
		}
	})
}

func TestACallerThatDoesNotReadIsDropped(t *testing.T) {
	inRig(t, func(r *rig) {
		c := r.login("")
		c.ask(1, "quick")
		time.Sleep(BeeWriteTime + time.Millisecond)
		c.expectClose()
	})
}

func TestARevokedKeyEndsItsConnections(t *testing.T) {
	inRig(t, func(r *rig) {
		busy, idle, asking := r.login(""), r.login(""), r.login("")
		busy.ask(1, "wait")
		busy.expect(1, wire.Columns, wire.Row)
		r.revoked.Store(true)
		began := time.Now()
		asking.ask(2, "quick")
		asking.expectFailure(2, fault.Unauthorized, "revoked")
		busy.expectFailure(1, fault.Unauthorized, "revoked")
		for _, c := range []*caller{busy, idle, asking} {
			c.expectClose()
		}
		if time.Since(began) > keyCheckInterval || r.queued.Load() != 1 {
			r.t.Errorf("it took %s, and %d statements ran", time.Since(began), r.queued.Load())
		}
	})
}

func TestFailedLoginsSlowDownTheirAddressButNoKeyThatWorked(t *testing.T) {
	inRig(t, func(r *rig) {
		try := func(ip, key string, want fault.Code) {
			r.t.Helper()
			if got := r.dial(ip).connect("agent://u:" + key + "@web-1"); got.Failure.Code != int32(want) {
				r.t.Fatalf("%s from %s got %v, want %s", key, ip, got, want)
			}
		}
		try("2001:db8::1", "good-old", 0)
		for range BeeLoginFailures {
			try("2001:db8::1", "wrong", fault.Unauthorized)
		}
		checks := r.checks.Load()
		try("2001:db8::1", "wrong", fault.LimitExceeded)
		if try("2001:db8::2", "good-new", fault.LimitExceeded); r.checks.Load() != checks {
			r.t.Error("keys were looked up past the limit")
		}
		try("2001:db8::1", "good-old", 0)
		try("192.0.2.1", "wrong", fault.Unauthorized)
		time.Sleep(time.Second)
		try("2001:db8::1", "good-new", 0)
	})
}

func TestWhatLoginsRememberIsBounded(t *testing.T) {
	var m map[int]bool
	for i := range BeeLoginMemory + 10 {
		if remember(&m, i, true); !m[i] || len(m) > BeeLoginMemory {
			t.Fatalf("after %d it has %d", i, len(m))
		}
	}
}

func TestAKeyHasOnlyItsShareOfTheConnections(t *testing.T) {
	inRig(t, func(r *rig) {
		p, _ := r.server.config.Keys.Authenticate(r.t.Context(), "good", "")
		_ = r.server.connections.Take(p.Holder(), quota.Share(BeeConnections)-1)
		last := r.login("")
		if got := r.dial("192.0.2.1").connect("agent://u:good@web-1"); got.Failure.Code != int32(fault.LimitExceeded) {
			r.t.Errorf("one too many got %v", got)
		}
		if err := r.server.connections.Take(quota.Holder{Tenant: p.TenantID, Key: "another"}, 1); err != nil {
			r.t.Error(err)
		}
		_ = last.conn.Close()
		synctest.Wait()
		r.login("")
	})
}

func TestAShutdownFailsOpenStatementsAndWaitsForNobody(t *testing.T) {
	inRig(t, func(r *rig) {
		reading, stalled := r.login(""), r.login("")
		reading.ask(1, "wait")
		reading.expect(1, wire.Columns, wire.Row)
		stalled.ask(1, "quick")
		synctest.Wait()
		r.stop()
		reading.expectFailure(1, fault.Unavailable, "shutting down")
		reading.expectClose()
		time.Sleep(closeGrace + time.Millisecond)
		stalled.expectClose()
	})
}

func TestEveryTestThatThePageNamesExists(t *testing.T) {
	read := func(pattern string) (all []byte) {
		files, _ := filepath.Glob(pattern)
		for _, file := range files {
			text, err := os.ReadFile(file)
			if err != nil {
				t.Fatal(err)
			}
			all = append(all, text...)
		}
		return all
	}
	source := bytes.Join([][]byte{read("*_test.go"), read("wire/*_test.go"), read("e2e/*_test.go")}, nil)
	named := regexp.MustCompile("`((?:Test|Fuzz)\\w+)").FindAllSubmatch(read("../../../../docs/adapters/bee.md"), -1)
	if len(named) == 0 {
		t.Fatal("the page names none")
	}
	for _, name := range named {
		if !bytes.Contains(source, []byte("func "+string(name[1])+"(")) {
			t.Errorf("there is no %s", name[1])
		}
	}
}

func TestAnErrorWithAReasonNamesACommand(t *testing.T) {
	got := failure(remedy.NoSuchAgent.Of(fault.New(fault.NotFound, "there is no such agent")))
	if got.Code != int32(fault.NotFound) || !strings.Contains(got.Message, "`yakgate agent list`") {
		t.Errorf("got %+v", got)
	}
}
