package report

import (
	"strings"
)

// Table is a named table in Markdown. It is empty if none of its figures was measured.
type Table struct{ Name, Text string }

// Tables lays out the figures.
func (r Report) Tables() []Table {
	return []Table{
		{"ratios", r.ratios()},
		{"rates", r.grid("100 agents, 64 callers", []labeled{{"jobs_per_s", "jobs a second"}, {"cpu_us", "server's CPU a job, µs"}, {"p99_ms", "p99, ms"}},
			labeled{"yakgate", "yakgate, embedded store, changing job"},
			labeled{"jetstream_always", "JetStream, `sync_interval: always`, unsigned"},
			labeled{"yakgate_redis", "yakgate, Redis `everysec`, `PING`"},
			labeled{"jetstream_signed", "JetStream, default sync, signed"},
			labeled{"jetstream", "JetStream, default sync, unsigned"},
			labeled{"grpc_signed", "gRPC relay, signed"}, labeled{"grpc", "gRPC relay, unsigned"}, labeled{"tls", "bare TLS relay, unsigned"})},
		{"idle", r.grid("2,000 agents", []labeled{{"agent_kib", "memory for each, KiB"}, {"storm_s", "all connected after, s"}},
			labeled{"yakgate", "yakgate, at `GOGC=100` as the others are"}, labeled{"yakgate_paced", "yakgate, with its own pacing (the default)"},
			labeled{"jetstream", "JetStream"}, labeled{"grpc", "gRPC relay"}, labeled{"tls", "bare TLS relay"})},
		{"stored", r.grid("stored jobs", []labeled{{"enqueue_ms", "enqueue, ms"}, {"get_ms", "get, ms"}, {"list_ms", "list 100, ms"}},
			labeled{"small_store", "100,000"}, labeled{"large_store", "1,000,000"})},
		{"others", r.list(
			labeled{"yakgate.median_ms", "One changing job alone, ms"},
			labeled{"grpc_signed.median_ms", "The same on the signed gRPC relay, ms"},
			labeled{"disk.sync_ms", "One write and sync of the disk alone, ms"},
			labeled{"own_gateway.jobs_per_s", "`PING`s a second for one server through its own gateway, with Redis 2 ms away"},
			labeled{"other_gateway.jobs_per_s", "The same through another gateway"},
			labeled{"all_reading.p99_ms", "The others' p99 while all agents read, ms"},
			labeled{"some_stalled.p99_ms", "The others' p99 while a tenth do not, ms"},
			labeled{"small_fleet.agent_cpu_us_per_s", "CPU for an idle agent at 1,000, µs a second"},
			labeled{"large_fleet.agent_cpu_us_per_s", "CPU for an idle agent at 10,000, µs a second"},
			labeled{"large_fleet.resident_mib", "The gateway's memory with 10,000 idle agents, MiB"},
			labeled{"large_fleet.fan_out_s", "One `PING` to 10,000 agents, from enqueue to last result, s"},
			labeled{"large_relay.fan_out_s", "The same on the signed gRPC relay, s"},
			labeled{"large_fleet.jobs_per_s", "Changing jobs a second over 10,000 agents"},
			labeled{"large_fleet.restart_s", "From `kill -9` under that load until all 10,000 are back, s"},
			labeled{"large_fleet.degraded_agents", "Agents marked degraded under that load and through that restart"},
			labeled{"small_batch.target_cpu_us", "CPU for each target of a batch of 10,000, with simulated links, µs"},
			labeled{"large_batch.target_cpu_us", "The same for a batch of 100,000, µs"},
			labeled{"backlog.enqueue_per_s", "Enqueues a second for agents that are away"},
			labeled{"backlog.drain_s", "Draining a backlog of 100,000 changing jobs over 100 agents, s"},
			labeled{"backlog.job_bytes", "Bytes on disk for each finished job, with its audit events"},
			labeled{"console.first_ms", "The console's fleet page with 10,000 agents, the first time, ms"},
			labeled{"console.ms", "The same after that, ms"},
			labeled{"query.first_ms", "One query over 100 `yak-agent` processes, their first, ms"},
			labeled{"query.ms", "The same after that, ms"},
			labeled{"agent.private_mb", "Private memory of an idle `yak-agent` that has run no query, MB"},
			labeled{"agent.resident_mb", "The same with the mapped pages of its binary, MB"},
			labeled{"logs.mib_per_s", "Output stored and returned, MiB a second"})},
		{"redis", r.grid("gateways", []labeled{
			{"job_commands", "commands a job"}, {"job_bytes", "bytes a job"}, {"job_cpu_us", "CPU a job, µs"}, {"job_kept_bytes", "bytes kept a job"},
			{"agent_commands_per_min", "commands an idle agent, a minute"}, {"agent_bytes_per_min", "bytes, the same"}, {"agent_cpu_us_per_min", "CPU µs, the same"},
		}, labeled{"redis_1", "1"}, labeled{"redis_2", "2"}, labeled{"redis_4", "4"})},
		{"capacity", r.capacity()},
	}
}

// labeled is a figure's key, or a part of one, with its label in a table.
type labeled struct{ key, label string }

func markdown(head []string, rows [][]string) string {
	if len(rows) == 0 {
		return ""
	}
	text := "| " + strings.Join(head, " | ") + " |\n|" + strings.Repeat("---|", len(head)) + "\n"
	for _, row := range rows {
		text += "| " + strings.Join(row, " | ") + " |\n"
	}
	return text
}

func (r Report) ratios() string {
	var rows [][]string
	for _, t := range Targets() {
		if f, ok := r.Figures[t.Key]; ok {
			verdict := "met"
			if t.margin(f.Median) < 1 {
				verdict = "**missed**"
			}
			rows = append(rows, []string{"`" + t.Key + "`", t.Meaning, f.String(), t.String(), verdict})
		}
	}
	return markdown([]string{"key", "ratio", "measured", "target", ""}, rows)
}

// grid makes a table whose cells are the figures with the keys ROW.COLUMN. It leaves out a row that lacks one.
func (r Report) grid(corner string, columns []labeled, subjects ...labeled) string {
	head := []string{corner}
	for _, c := range columns {
		head = append(head, c.label)
	}
	var rows [][]string
	for _, subject := range subjects {
		row := []string{subject.label}
		for _, c := range columns {
			if f, ok := r.Figures[subject.key+"."+c.key]; ok {
				row = append(row, f.String())
			}
		}
		if len(row) == len(head) {
			rows = append(rows, row)
		}
	}
	return markdown(head, rows)
}

func (r Report) list(figures ...labeled) string {
	var rows [][]string
	for _, p := range figures {
		if f, ok := r.Figures[p.key]; ok {
			rows = append(rows, []string{p.label, f.String()})
		}
	}
	return markdown([]string{"figure", "measured"}, rows)
}

// capacity extrapolates the costs that were measured with four gateways to larger fleets.
func (r Report) capacity() string {
	const jobsPerAgentPerS, keptSeconds, gib = 1.0 / 3600, 7 * 24 * 3600, 1 << 30
	complete := true
	cost := func(key string) float64 {
		f, ok := r.Figures[key]
		complete = complete && ok
		return f.Median
	}
	busy := func(idlePerS, job float64) float64 { return idlePerS + jobsPerAgentPerS*job }
	lines := []struct {
		label    string
		perAgent float64
	}{
		{"jobs a second", jobsPerAgentPerS},
		{"gateways' memory in all, GiB", cost("yakgate_paced.agent_kib") * 1024 / gib},
		{"gateways' cores in all", busy(cost("large_fleet.agent_cpu_us_per_s"), cost("redis_4.job_gateway_cpu_us")) / 1e6},
		{"Redis commands a second", busy(cost("redis_4.agent_commands_per_min")/60, cost("redis_4.job_commands"))},
		{"Redis traffic, MB a second", busy(cost("redis_4.agent_bytes_per_min")/60, cost("redis_4.job_bytes")) / 1e6},
		{"Redis cores in all", busy(cost("redis_4.agent_cpu_us_per_min")/60, cost("redis_4.job_cpu_us")) / 1e6},
		{"Redis memory for 7 days of jobs, GiB", jobsPerAgentPerS * keptSeconds * cost("redis_4.job_kept_bytes") / gib},
	}
	if !complete {
		return ""
	}
	var rows [][]string
	for _, l := range lines {
		rows = append(rows, []string{l.label, number(1e4 * l.perAgent), number(1e5 * l.perAgent), number(1e6 * l.perAgent)})
	}
	return markdown([]string{"calculated, at one job an hour for each agent", "10,000 agents", "100,000", "1,000,000"}, rows)
}

// Text is the report for a terminal.
func (r Report) Text() string {
	text := r.Machine + "\n"
	for _, t := range r.Tables() {
		if t.Text != "" {
			text += "\n" + t.Text
		}
	}
	return text
}
