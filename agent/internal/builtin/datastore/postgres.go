package datastore

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// The actions of PostgreSQL.
const (
	postgresCheckpoint = "postgresql/checkpoint"
	postgresPromote    = "postgresql/promote"
)

// A standby is a copy of its primary's files, so they share a system identifier.
const postgresInfo = `SELECT split_part(current_setting('server_version'), ' ', 1), system_identifier,
	current_setting('port'), pg_is_in_recovery() FROM pg_control_system()`

// postgresPosition selects a node's role, its position in the write-ahead log, and its cluster's ID.
const postgresPosition = `SELECT pg_is_in_recovery(),
	CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_flush_lsn() END - '0/0',
	system_identifier FROM pg_control_system()`

// postgresStream selects what a standby knows of its lag: the host and port that it streams from, the bytes that it
// knows of and has not replayed, and the age of its last transaction. The bytes are NULL if the stream has been silent
// for longer than its timeout. Most of these values are NULL for a role without pg_monitor.
const postgresStream = `SELECT sender_host, sender_port,
	CASE WHEN pid IS NOT NULL AND (now() - last_msg_receipt_time > nullif(current_setting('wal_receiver_timeout')::interval, '0')) IS NOT TRUE
		THEN greatest(pg_last_wal_receive_lsn(), latest_end_lsn) - pg_last_wal_replay_lsn() END,
	floor(extract(epoch FROM now() - pg_last_xact_replay_timestamp()))
	FROM (SELECT) AS always LEFT JOIN pg_stat_wal_receiver ON true`

type postgres struct {
	target
	host string
}

// newPostgres always sets the sslmode, because PostgreSQL's default verifies no certificate.
func newPostgres(t target) (postgres, error) {
	options := t.url.Query()
	host := cmp.Or(options.Get("host"), t.url.Hostname())
	if strings.Contains(host+t.url.Host, ",") {
		return postgres{}, errors.New("must name one host: each node has an entry, or an agent, of its own")
	}
	if t.caFile != "" {
		options.Set("sslrootcert", t.caFile)
	}
	mode := "verify-full"
	if isLocal(host) && !options.Has("sslrootcert") {
		mode = "disable"
	}
	mode = cmp.Or(options.Get("sslmode"), mode)
	if !slices.Contains([]string{"disable", "verify-ca", "verify-full"}, mode) {
		return postgres{}, errors.New("its sslmode must be verify-full, verify-ca or disable; the others check no certificate")
	}
	options.Set("sslmode", mode)
	options.Set("application_name", cmp.Or(options.Get("application_name"), "yak-agent"))
	t.url = withOptions(t.url, options)
	if strings.Trim(t.url.Path, "/") == "" {
		// By default the database has the user's name, and a monitoring role has no such database.
		t.url.Path = "/postgres"
	}
	return postgres{t, host}, nil
}

func withOptions(u *url.URL, options url.Values) *url.URL {
	changed := *u
	changed.RawQuery = strings.ReplaceAll(options.Encode(), "+", "%20") // PostgreSQL does not read + as a space.
	return &changed
}

// query runs one statement on a new connection. Unless columns is 0, it returns the statement's single row, with ""
// for NULL.
func (p postgres) query(ctx context.Context, sql string, columns int) ([]string, error) {
	config, err := pgconn.ParseConfig(p.url.String())
	if malformed, ok := errors.AsType[*pgconn.ParseConfigError](err); ok {
		malformed.ConnString = "url" // it may hold the password of a client's key
	}
	if err != nil {
		return nil, err
	}
	password, err := p.readPassword()
	if err != nil {
		return nil, err
	}
	config.Password = cmp.Or(password, config.Password)
	conn, err := pgconn.ConnectConfig(ctx, config)
	if err != nil {
		return nil, err
	}
	defer conn.Close(ctx)
	conn.Frontend().SetMaxBodyLen(DatastoreReplyBytes)
	results, err := conn.Exec(ctx, sql).ReadAll()
	if err != nil || columns == 0 {
		return nil, err
	}
	if len(results) != 1 || len(results[0].Rows) != 1 || len(results[0].Rows[0]) != columns {
		return nil, fault.New(fault.ExecutionFailed, "the server does not answer as PostgreSQL does; it may need a program")
	}
	var row []string
	for _, value := range results[0].Rows[0] {
		row = append(row, string(value))
	}
	return row, nil
}

func postgresRole(inRecovery string) string {
	if inRecovery == "t" {
		return secondary
	}
	return primary
}

func (p postgres) info(ctx context.Context) (*agentv1.Datastore, error) {
	row, err := p.query(ctx, postgresInfo, 4)
	if err != nil {
		return nil, err
	}
	return &agentv1.Datastore{Version: row[0], ClusterId: row[1], NodeId: nodeID(p.host, row[2]), Role: postgresRole(row[3])}, nil
}

// offsetIn parses an offset. It returns nil for NULL.
func offsetIn(unit func(int64) *agentv1.Offset, text string) *agentv1.Offset {
	if n, err := strconv.ParseInt(text, 10, 64); err == nil {
		return unit(n)
	}
	return nil
}

func (p postgres) shards(ctx context.Context) ([]*agentv1.Shard, error) {
	position, err := p.query(ctx, postgresPosition, 3)
	if err != nil {
		return nil, err
	}
	shard := &agentv1.Shard{Role: postgresRole(position[0]), CommitOffset: offsetIn(bytesOffset, position[1])}
	if shard.GetRole() == primary {
		return []*agentv1.Shard{shard}, nil
	}
	stream, err := p.query(ctx, postgresStream, 4)
	if err != nil {
		return nil, err
	}
	shard.Lag = cmp.Or(offsetIn(bytesOffset, stream[2]), offsetIn(secondsOffset, stream[3]))
	if theirs := p.queryPrimary(ctx, stream[0], stream[1]); theirs != nil && theirs[2] == position[2] {
		shard.Lag = bytesOffset(offsetIn(bytesOffset, theirs[1]).GetValue() - shard.GetCommitOffset().GetValue())
	}
	return []*agentv1.Shard{shard}, nil
}

// queryPrimary returns the primary's row for postgresPosition, or nil. Only the primary knows how much it has not
// yet sent to the standby.
func (p postgres) queryPrimary(ctx context.Context, host, port string) []string {
	options := p.url.Query()
	if host == "" || !mayLogInAt(host, p.host, options.Get("sslmode") != "disable") {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, DatastorePrimary)
	defer cancel()
	options.Set("host", host)
	options.Set("port", port)
	p.url = withOptions(p.url, options)
	position, _ := p.query(ctx, postgresPosition, 3)
	return position
}

func (p postgres) act(ctx context.Context, _ command.Job, action string, _ json.RawMessage) (command.Result, error) {
	if action == postgresCheckpoint {
		if _, err := p.query(ctx, "CHECKPOINT", 0); err != nil {
			return command.Result{}, err
		}
		return command.Result{Summary: "made a checkpoint", Changed: true}, nil
	}
	row, err := p.query(ctx, "SELECT CASE WHEN pg_is_in_recovery() THEN pg_promote() END", 1)
	_, unreached := errors.AsType[*pgconn.ConnectError](err)
	refused, _ := errors.AsType[*pgconn.PgError](err)
	switch {
	// Error class 57 means that the statement was interrupted. It may have signalled the server before that.
	case err != nil && !unreached && (refused == nil || strings.HasPrefix(refused.Code, "57")):
		return promotionUnknown(err)
	case err != nil:
		return command.Result{}, err
	case row[0] == "":
		return promotionResult(false, persisted)
	case row[0] != "t":
		return command.Result{Changed: true}, fault.New(fault.ExecutionFailed, "PostgreSQL was told to become a primary, and is still a standby after a minute; see its log")
	}
	// PostgreSQL itself removes standby.signal.
	return promotionResult(true, persisted)
}
