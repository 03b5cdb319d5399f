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

// redis is the driver for Redis and Valkey.
type redis struct {
	target
	ids *clusterIDFile
	// hasClusterID says that the settings give the cluster's ID.
	hasClusterID bool
}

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
			pem, err := textfile.ReadRegular(r.caFile, textfile.SettingsFileBytes)
			config.RootCAs = x509.NewCertPool()
			if err != nil || !config.RootCAs.AppendCertsFromPEM(pem) {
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
	if _, refused := errors.AsType[redisError](err); refused { // Redis's message may quote the password.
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
	if err != nil {
		return nil, err
	}
	d := &agentv1.Datastore{
		Version: cmp.Or(f["valkey_version"], f["redis_version"]), Role: f.role(),
		NodeId: nodeID(r.url.Hostname(), f["tcp_port"]),
	}
	if !r.hasClusterID {
		d.ClusterId, err = r.ids.lastingID(f)
	}
	return d, err
}

func (r redis) shards(ctx context.Context) ([]*agentv1.Shard, error) {
	f, err := r.fields(ctx)
	if err != nil {
		return nil, err
	}
	shard := &agentv1.Shard{Role: f.role(), CommitOffset: bytesOffset(f.number("master_repl_offset"))}
	if f["cluster_enabled"] == "1" {
		shard.Id, err = r.ids.lastingID(f)
		if err != nil {
			return nil, err
		}
	}
	if shard.GetRole() == secondary {
		shard.CommitOffset = bytesOffset(f.number("slave_repl_offset"))
		shard.Lag = r.lag(ctx, f)
	}
	return []*agentv1.Shard{shard}, nil
}

// lag compares the replica's offset with the primary's, because only the primary knows what it has not yet sent.
// If the primary does not answer, lag returns the bytes that the replica has received and not applied.
// If there are none, it returns the seconds since the replica last heard from the primary.
func (r redis) lag(ctx context.Context, replica fields) *agentv1.Offset {
	applied := replica.number("slave_repl_offset")
	if theirs := r.queryPrimary(ctx, replica); len(theirs) > 0 && theirs["master_replid"] == replica["master_replid"] {
		return bytesOffset(theirs.number("master_repl_offset") - applied)
	}
	silence := replica.number("master_link_down_since_seconds")
	if replica["master_link_status"] == "up" {
		if unapplied := replica.number("slave_read_repl_offset") - applied; unapplied > 0 {
			return bytesOffset(unapplied)
		}
		silence = replica.number("master_last_io_seconds_ago")
	}
	if silence < 0 { // The replica has never reached its primary.
		return nil
	}
	return secondsOffset(silence)
}

// queryPrimary returns the primary's INFO, which is empty if the primary does not answer.
func (r redis) queryPrimary(ctx context.Context, replica fields) fields {
	ctx, cancel := context.WithTimeout(ctx, DatastorePrimary)
	defer cancel()
	host := replica["master_host"]
	if isLocal(host) && !isLocal(r.url.Hostname()) { // that is the replica's loopback, not ours
		return nil
	}
	logIn := mayLogInAt(host, r.url.Hostname(), r.url.Scheme == "rediss")
	conn, err := r.dial(ctx, "tcp", net.JoinHostPort(host, replica["master_port"]), logIn)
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
	return r.promote(ctx, conn)
}

// save starts a background snapshot, and waits for its outcome.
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
