package datastore

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"net"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/textfile"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// The actions of Redis.
const (
	redisSave    = "redis/save"
	redisPromote = "redis/promote"
)

// redis is Redis or Valkey. A replica takes on its primary's replication ID, which
// therefore serves as the cluster's.
type redis struct{ target }

func checkRedis(t target) error {
	switch u := t.url; {
	case u.RawQuery != "":
		return errors.New("takes no options after a ?")
	case u.Scheme == "unix" && (u.Host != "" || u.Path == ""):
		return errors.New("must name a socket by its absolute path, as in unix:///run/redis/redis.sock")
	case u.Scheme != "unix" && u.Hostname() == "":
		return errors.New("names no host; write redis://127.0.0.1:6379")
	case u.Scheme != "rediss" && t.caFile != "":
		return errors.New("must begin with rediss:// for ca_file to be used")
	}
	return nil
}

// connect logs in at the configured address.
func (r redis) connect(ctx context.Context) (respConn, error) {
	if r.url.Scheme == "unix" {
		return r.dial(ctx, "unix", r.url.Path, true)
	}
	return r.dial(ctx, "tcp", net.JoinHostPort(r.url.Hostname(), cmp.Or(r.url.Port(), "6379")), true)
}

func (r redis) dial(ctx context.Context, network, address string, logIn bool) (respConn, error) {
	dial := new(net.Dialer).DialContext
	if r.url.Scheme == "rediss" {
		config := &tls.Config{MinVersion: tls.VersionTLS12}
		if r.caFile != "" {
			pem, err := textfile.Read(r.caFile, textfile.SettingsFileBytes)
			if config.RootCAs = x509.NewCertPool(); err != nil || !config.RootCAs.AppendCertsFromPEM(pem) {
				return respConn{}, fault.Field("ca_file", "%w", cmp.Or(err, errors.New("it holds no PEM certificate")))
			}
		}
		dial = (&tls.Dialer{Config: config}).DialContext
	}
	password, err := r.readPassword()
	if err != nil {
		return respConn{}, err
	}
	raw, err := dial(ctx, network, address)
	if err != nil {
		return respConn{}, err
	}
	conn := respConn{raw, bufio.NewReader(raw)}
	words := []string{"AUTH", password}
	if user := r.url.User.Username(); user != "" {
		words = []string{"AUTH", user, password}
	} else if password == "" {
		logIn = false
	}
	if logIn {
		_, err = conn.do(ctx, words...)
	}
	if _, refused := errors.AsType[refusal](err); refused { // its words may quote the password
		err = fault.New(fault.ExecutionFailed, "Redis refuses the user or the password, or wants none; correct them in the agent's settings")
	}
	if err != nil {
		_ = conn.Close()
	}
	return conn, err
}

func (r redis) fields(ctx context.Context) (fields, error) {
	conn, err := r.connect(ctx)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	return conn.info(ctx)
}

func (f fields) role() string {
	return cmp.Or(map[string]string{"master": primary, "slave": secondary}[f["role"]], f["role"])
}

func (r redis) info(ctx context.Context) (*agentv1.Datastore, error) {
	f, err := r.fields(ctx)
	return &agentv1.Datastore{
		Version: cmp.Or(f["valkey_version"], f["redis_version"]), Role: f.role(),
		ClusterId: f["master_replid"], NodeId: nodeID(r.url.Hostname(), f["tcp_port"]),
	}, err
}

func (r redis) shards(ctx context.Context) ([]*agentv1.Shard, error) {
	f, err := r.fields(ctx)
	if err != nil {
		return nil, err
	}
	shard := &agentv1.Shard{Role: f.role(), CommitOffset: bytesOffset(f.number("master_repl_offset"))}
	if f["cluster_enabled"] == "1" {
		shard.Id = f["master_replid"]
	}
	if shard.GetRole() == secondary {
		shard.CommitOffset, shard.Lag = bytesOffset(f.number("slave_repl_offset")), r.lag(ctx, f)
	}
	return []*agentv1.Shard{shard}, nil
}

// lag asks the primary, because a replica does not know what it has not been sent.
// Failing that, it goes by what the replica has not applied, or else by its silence.
func (r redis) lag(ctx context.Context, replica fields) *agentv1.Offset {
	applied := replica.number("slave_repl_offset")
	if theirs := r.askPrimary(ctx, replica); len(theirs) > 0 && theirs["master_replid"] == replica["master_replid"] {
		return bytesOffset(theirs.number("master_repl_offset") - applied)
	}
	silence := replica.number("master_link_down_since_seconds")
	if replica["master_link_status"] == "up" {
		if unapplied := replica.number("slave_read_repl_offset") - applied; unapplied > 0 {
			return bytesOffset(unapplied)
		}
		silence = replica.number("master_last_io_seconds_ago")
	}
	if silence < 0 { // it has never reached its primary
		return nil
	}
	return secondsOffset(silence)
}

// askPrimary returns nothing if the primary does not answer.
func (r redis) askPrimary(ctx context.Context, replica fields) fields {
	ctx, cancel := context.WithTimeout(ctx, DatastorePrimary)
	defer cancel()
	host := replica["master_host"]
	if isLocal(host) && !isLocal(r.url.Hostname()) { // that is the replica's loopback, not ours
		return nil
	}
	conn, err := r.dial(ctx, "tcp", net.JoinHostPort(host, replica["master_port"]), mayLogInAt(host, r.url.Hostname(), r.url.Scheme == "rediss"))
	if err != nil {
		return nil
	}
	defer conn.Close()
	theirs, _ := conn.info(ctx)
	return theirs
}

func (r redis) act(ctx context.Context, _ command.Job, action string, _ json.RawMessage) (command.Result, error) {
	conn, err := r.connect(ctx)
	if err != nil {
		return command.Result{}, err
	}
	defer conn.Close()
	if action == redisSave {
		return save(ctx, conn)
	}
	before, err := conn.info(ctx)
	if err != nil {
		return command.Result{}, err
	}
	if before.role() == primary {
		return command.Result{Summary: "it is a primary already"}, nil
	}
	_, err = conn.do(ctx, "REPLICAOF", "NO", "ONE")
	if _, refused := errors.AsType[refusal](err); refused {
		return command.Result{}, err
	} else if err != nil {
		return promotionInDoubt(err)
	}
	return command.Result{Summary: "it is a primary now", Changed: true}, nil
}

// promotionInDoubt is the end of a promotion that was sent and not answered.
func promotionInDoubt(cause error) (command.Result, error) {
	const doubt = "it may be a primary now: read DATASTORE_INFO before you promote another"
	// The summary says so too, since a timeout or a cancel takes the error's place.
	return command.Result{Summary: doubt, Changed: true}, fault.New(fault.ExecutionFailed, "%w; %s", cause, doubt)
}

// save has a snapshot written in the background, and waits for its outcome.
func save(ctx context.Context, conn respConn) (command.Result, error) {
	if _, err := conn.do(ctx, "BGSAVE"); err != nil {
		return command.Result{}, err
	}
	var after fields
	if _, err := process.Await(ctx, wirelimit.JobTimeout, func() (done bool, err error) {
		after, err = conn.info(ctx)
		return after["rdb_bgsave_in_progress"] == "0", err
	}); err != nil {
		return command.Result{Changed: true}, err
	}
	if after["rdb_last_bgsave_status"] != "ok" {
		return command.Result{}, fault.New(fault.ExecutionFailed, "Redis could not write its snapshot; see its log")
	}
	return command.Result{Summary: "saved a snapshot", Changed: true}, nil
}
