package console

// sqlTable is a table that an agent offers to queries.
type sqlTable struct{ Name, Columns string }

// sqlTables is the list on the query page. The gateway cannot import the agent's tables, and opening a page must
// start no job. So this is a copy, which a test in test/console compares with a real agent's table_columns.
var sqlTables = []sqlTable{
	{"certificates", "name, domains, not_before, not_after, serial, auto_renew"},
	{"containers", "id, name, image, state, status, created_at, managed"},
	{"cpu_usage", "idle, user, system, iowait, steal, seconds"},
	{"datastores", "name, kind, reachable, version, role, cluster_id, cluster_display_name, node_id, service, error"},
	{"filesystem", "name, mount_on, total_bytes, used_bytes, free_bytes, " +
		"used_percent, type, inodes_total, inodes_used"},
	{"host_basic", "host_name, cpu_core, cpu_model, uptime, memory"},
	{"listening_ports", "protocol, address, port, pid, process"},
	{"memory_usage", "used_bytes, total_bytes, free_bytes, used_percent"},
	{"network", "name, up, mac, mtu, addresses, rx_bytes, tx_bytes, " +
		"rx_packets, tx_packets, rx_errors, tx_errors, rx_dropped, tx_dropped"},
	{"os_info", "os_type, version, host_name, distro, distro_version, arch"},
	{"processes", "pid, parent_pid, name, state, uid, user, " +
		"threads, rss_bytes, cpu_seconds, started_at, executable"},
	{"read_file(path, start, size)", "file_path, file_size, content"},
	{"services", "name, state"},
	{"shards", "datastore, id, role, commit_offset, commit_offset_unit, lag, lag_unit"},
	{"shell(script, timeout)", "line, line_num"},
	{"site_settings", "domain, aliases, root, php_fpm, proxy_to, https_redirect, hsts, max_body, timeout_sec, " +
		"headers, redirects, basic_auth, deny, suspended, include_file, args"},
	{"sites", "domain, aliases, web_server, kind, certificate"},
	{"swap_usage", "used_bytes, total_bytes, free_bytes, used_percent"},
}
