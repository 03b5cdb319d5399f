package datastore

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/internal/fault"
	"github.com/yakgate/yakgate/internal/limits"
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

// While a standby streams, its lag is what it has heard of and not replayed. Without
// a stream it can only say how old its last transaction is.
const postgresShard = `SELECT pg_is_in_recovery(),
	CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_lsn() END - '0/0',
	(SELECT greatest(pg_last_wal_receive_lsn(), latest_end_lsn) - pg_last_wal_replay_lsn() FROM pg_stat_wal_receiver),
	floor(extract(epoch FROM now() - pg_last_xact_replay_timestamp()))`

type postgres struct {
	target
	host string
}

// newPostgres settles the sslmode, since the usual default verifies nothing.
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
	if mode = cmp.Or(options.Get("sslmode"), mode); !slices.Contains([]string{"disable", "verify-ca", "verify-full"}, mode) {
		return postgres{}, errors.New("its sslmode must be verify-full, verify-ca or disable; the others check no certificate")
	}
	options.Set("sslmode", mode)
	options.Set("application_name", cmp.Or(options.Get("application_name"), "yak-agent"))
	t.url.RawQuery = strings.ReplaceAll(options.Encode(), "+", "%20") // to PostgreSQL a + is no space
	if t.url.Path == "" {
		t.url.Path = "/postgres" // the default is the user's name, which a monitoring role has no database of
	}
	return postgres{t, host}, nil
}

// query runs one statement on a connection of its own, and returns its first row, if
// it has one. NULL is empty.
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
	conn.Frontend().SetMaxBodyLen(limits.DatastoreReplyBytes)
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

func (p postgres) shards(ctx context.Context) ([]*agentv1.Shard, error) {
	row, err := p.query(ctx, postgresShard, 4)
	if err != nil {
		return nil, err
	}
	offset := func(text string, in func(int64) *agentv1.Offset) *agentv1.Offset {
		if n, err := strconv.ParseInt(text, 10, 64); err == nil {
			return in(n)
		}
		return nil
	}
	shard := &agentv1.Shard{Role: postgresRole(row[0]), CommitOffset: offset(row[1], bytesOffset)}
	if shard.GetRole() == secondary {
		shard.Lag = cmp.Or(offset(row[2], bytesOffset), offset(row[3], secondsOffset))
	}
	return []*agentv1.Shard{shard}, nil
}

func (p postgres) act(ctx context.Context, _ command.Job, action string, _ json.RawMessage) (command.Result, error) {
	if action == postgresCheckpoint {
		if _, err := p.query(ctx, "CHECKPOINT", 0); err != nil {
			return command.Result{}, err
		}
		return command.Result{Summary: "made a checkpoint", Changed: true}, nil
	}
	row, err := p.query(ctx, "SELECT CASE WHEN pg_is_in_recovery() THEN pg_promote() END", 1)
	switch {
	case err != nil:
		return command.Result{}, err
	case row[0] == "":
		return command.Result{Summary: "it is a primary already"}, nil
	case row[0] != "t":
		return command.Result{Changed: true}, fault.New(fault.ExecutionFailed, "PostgreSQL was told to become a primary, and is none yet after a minute; see its log")
	}
	return command.Result{Summary: "it is a primary now", Changed: true}, nil
}
