// Package loongcollector tests the built gateway against two LoongCollector clients.
package loongcollector

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/protowire"
)

// message is protobuf by field number, so that these tests share no definition
// with the gateway.
type message []byte

func (m message) with(field protowire.Number, value any) message {
	switch v := value.(type) {
	case int64:
		return protowire.AppendVarint(protowire.AppendTag(m, field, protowire.VarintType), uint64(v))
	case int:
		return m.with(field, int64(v))
	case string:
		return m.with(field, message(v))
	}
	return protowire.AppendBytes(protowire.AppendTag(m, field, protowire.BytesType), value.(message))
}

func build(fieldsAndValues ...any) (m message) {
	for pair := range slices.Chunk(fieldsAndValues, 2) {
		m = m.with(protowire.Number(pair[0].(int)), pair[1])
	}
	return m
}

func (m message) all(field protowire.Number) (values []message) {
	for len(m) > 0 {
		number, kind, n := protowire.ConsumeField(m)
		value := m[protowire.SizeTag(number):n]
		if kind == protowire.BytesType {
			value, _ = protowire.ConsumeBytes(value)
		}
		if m = m[n:]; number == field {
			values = append(values, value)
		}
	}
	return values
}

func (m message) one(field protowire.Number) message { return append(m.all(field), nil)[0] }

func (m message) number(field protowire.Number) int64 {
	n, _ := protowire.ConsumeVarint(m.one(field))
	return int64(n)
}

func post(t *testing.T, url string, body []byte, header ...string) (int, message) {
	t.Helper()
	request, err := http.NewRequest(http.MethodPost, url, bytes.NewReader(body))
	if err != nil {
		t.Fatal(err)
	}
	request.Close = true
	request.Header.Set("Content-Type", "application/x-protobuf")
	for pair := range slices.Chunk(header, 2) {
		request.Header.Set(pair[0], pair[1])
	}
	reply, err := new(http.Transport).RoundTrip(request)
	if err != nil {
		t.Fatal(err)
	}
	defer reply.Body.Close()
	answer, err := io.ReadAll(reply.Body)
	if err != nil {
		t.Fatal(err)
	}
	return reply.StatusCode, answer
}

const applying, applied, failed = 1, 2, 3

// stopped is a status that a released agent reports as the version -1, with no status.
const stopped = 4

type held struct {
	version, status int64
	detail          string
}

// collector is an agent. A released one sends its full state each time, with no
// flag, ignores errors, and loads configurations as scan says.
// One that follows the spec compresses its heartbeats,
// and reports what it fetched by ReportStatus.
type collector struct {
	t             *testing.T
	url, host, ip string
	spec          bool
	capabilities  int
	query         string

	starts, sequence int
	lastState        message
	configs          [2]map[string]held // pipelines, and instance configurations
	commands         map[string]held
	// A released agent has these too: the files that have changed since its last scan, and what it has loaded.
	unscanned [2]map[string]bool
	running   [2]map[string]string

	// Counts of what it was sent and asked.
	updates, fetches, compressed, askedForAll, commandsRun int
}

func newCollector(t *testing.T, url, host string, spec bool) *collector {
	return &collector{
		t: t, url: url, host: host, ip: "192.0.2.1", spec: spec, capabilities: 3, commands: map[string]held{},
		configs: [2]map[string]held{{}, {}}, unscanned: [2]map[string]bool{{}, {}}, running: [2]map[string]string{{}, {}},
	}
}

func (c *collector) instance() string { return fmt.Sprintf("%s_%s_%d", c.host, c.ip, c.starts) }

// restart keeps only what is on disk.
func (c *collector) restart() {
	c.starts++
	c.sequence, c.lastState, c.commands = 0, nil, map[string]held{}
	if c.spec {
		return
	}
	for kind, files := range c.configs {
		clear(c.running[kind])
		for name, file := range files {
			c.store(kind, name, file.version, message(file.detail))
		}
	}
}

func (c *collector) statuses(first protowire.Number) (m message) {
	for i, all := range []map[string]held{c.configs[0], c.configs[1], c.commands} {
		var entries []message
		for name, h := range all {
			if h.status == stopped {
				h = held{version: -1}
			}
			entry := build(1, name, 2, h.version)
			if i == 2 && c.spec {
				entry = build(1, "custom", 2, name)
			}
			if entry = entry.with(3, h.status).with(5, build(1, "an", 2, "extra")); h.status == failed && (c.spec || i == 2) {
				entry = entry.with(4, "no such plugin")
			}
			entries = append(entries, entry)
		}
		slices.SortFunc(entries, func(a, b message) int { return bytes.Compare(a, b) })
		for _, entry := range entries {
			m = m.with(first+protowire.Number(i), entry)
		}
	}
	return m
}

func (c *collector) request() message {
	state := append(build(
		3, c.capabilities, 5, "LoongCollector", 6, build(1, "3.0.0", 2, c.ip, 3, c.host), 7, build(1, "env", 2, "prod"), 8, "running", 9, 1700000000+c.starts, 14, "opaque",
	), c.statuses(10)...)
	m := build(1, fmt.Sprint("request-", c.sequence), 2, c.sequence, 4, c.instance())
	c.sequence++
	switch {
	case !c.spec:
		return append(m, state...)
	case bytes.Equal(state, c.lastState):
		c.compressed++
		return m
	}
	c.lastState = state
	return append(m, state...).with(13, 1)
}

func (c *collector) call(path string, request message) message {
	c.t.Helper()
	status, reply := post(c.t, c.url+path, request)
	if status != http.StatusOK || reply.one(2).number(1) != 0 || !bytes.Equal(reply.one(1), request.one(1)) {
		c.t.Fatalf("%s answered %d: %q", path, status, reply)
	}
	return reply
}

// send is a heartbeat whose reply is not acted on.
func (c *collector) send() message {
	c.t.Helper()
	return c.call("/Agent/Heartbeat"+c.query, c.request())
}

func (c *collector) beat() {
	c.t.Helper()
	c.act(c.send())
}

func (c *collector) act(reply message) {
	c.t.Helper()
	if reply.number(7)&1 != 0 {
		c.askedForAll++
		c.lastState = nil
	}
	for i, path := range []string{"/Agent/FetchPipelineConfig", "/Agent/FetchInstanceConfig"} {
		field, flag := protowire.Number(i), int64(2)
		if c.spec {
			path, flag = "/Agent/FetchConfig", 2<<i
		}
		updates, fetch := reply.all(4+field), reply.number(7)&flag != 0
		if fetch {
			ask := build(1, "fetch", 2, c.instance())
			for _, u := range updates {
				ask = ask.with(3+field, build(1, u.one(1), 2, u.number(2)))
			}
			c.fetches++
			updates = c.call(path, ask).all(3 + field)
		}
		for _, u := range updates {
			c.updates++
			if name := string(u.one(1)); u.number(2) == -1 {
				delete(c.configs[i], name)
			} else if c.spec {
				c.configs[i][name] = take(u.number(2), u.one(3))
			} else {
				c.store(i, name, u.number(2), u.one(3))
			}
		}
		if fetch && c.spec {
			c.call("/Agent/ReportStatus", append(build(1, "report", 2, c.instance()), c.statuses(3)...))
		}
	}
	c.scan()
	for _, command := range reply.all(6) {
		first := protowire.Number(1)
		if c.spec {
			first = 2
		}
		if name := string(command.one(first)); c.commands[name].status == 0 {
			c.commandsRun++
			c.commands[name] = take(command.number(first+2), command.one(first+1))
		}
	}
}

func take(version int64, detail message) held {
	var object map[string]any
	switch h := string(detail); {
	case json.Unmarshal(detail, &object) != nil || strings.Contains(h, "broken"):
		return held{version, failed, h}
	case strings.Contains(h, "slow"):
		return held{version, applying, h}
	default:
		return held{version, applied, h}
	}
}
