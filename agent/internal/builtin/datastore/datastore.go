// Package datastore reports on the databases in an agent's settings, and has DATASTORE_INFO and DATASTORE_ACTION.
// It keeps no connection open between requests, every request has a time limit, and it never reports a password.
// An action runs only if the settings list it.
package datastore

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// The roles that every kind has.
const (
	primary   = "primary"
	secondary = "secondary"
)

// driver is one kind of datastore. Its methods return when their context ends.
type driver interface {
	// info fills in the version, the cluster's ID, the node's ID and the role.
	info(ctx context.Context) (*agentv1.Datastore, error)
	// shards may leave a shard's ID empty if that shard holds all of the cluster's data.
	shards(ctx context.Context) ([]*agentv1.Shard, error)
	act(ctx context.Context, job command.Job, action string, args json.RawMessage) (command.Result, error)
}

// store is one configured datastore.
type store struct {
	// configured holds the fields that come from the settings.
	configured *agentv1.Datastore
	driver     driver
}

// Set is the datastores of one host. It is safe for concurrent use.
type Set struct {
	// stores are sorted by name.
	stores []store

	mu       sync.Mutex // guards cached and cachedAt
	cached   []*agentv1.Datastore
	cachedAt time.Time
}

// read queries the datastore. If that fails, the Error field of the result says why.
func (s store) read(ctx context.Context, withShards bool) *agentv1.Datastore {
	ctx, cancel := context.WithTimeout(ctx, DatastoreRead)
	defer cancel()
	d := proto.CloneOf(s.configured)
	found, err := s.driver.info(ctx)
	if err == nil {
		err = checkShortLines(found.GetVersion(), found.GetClusterId(), found.GetClusterDisplayName(), found.GetNodeId(), found.GetRole())
	}
	if err == nil && cmp.Or(d.GetClusterId(), found.GetClusterId()) == "" {
		err = fault.New(fault.ExecutionFailed, "it names no cluster; set cluster_id in its settings")
	}
	if err == nil && withShards {
		d.Shards, err = s.driver.shards(ctx)
	}
	if err != nil {
		if deadline, _ := ctx.Deadline(); !time.Now().Before(deadline) {
			err = fault.New(fault.Timeout, "it gave no answer in time; see whether it hangs")
		}
		d.Error = strings.ToValidUTF8(err.Error(), "\uFFFD")
		return d
	}
	d.Reachable = true
	d.Version = found.GetVersion()
	d.Role = found.GetRole()
	d.ClusterId = cmp.Or(d.GetClusterId(), found.GetClusterId())
	d.NodeId = cmp.Or(d.GetNodeId(), found.GetNodeId(), hostname())
	d.ClusterDisplayName = cmp.Or(d.GetClusterDisplayName(), found.GetClusterDisplayName())
	for _, shard := range d.GetShards() {
		shard.Id = cmp.Or(shard.GetId(), d.GetClusterId())
	}
	return d
}

// readAll queries the datastores concurrently, so that one that hangs does not delay the others.
func readAll(ctx context.Context, stores []store, withShards bool) []*agentv1.Datastore {
	all := make([]*agentv1.Datastore, len(stores))
	var reading sync.WaitGroup
	for i, s := range stores {
		reading.Go(func() { all[i] = s.read(ctx, withShards) })
	}
	reading.Wait()
	return all
}

// Refresh queries each datastore and caches the answers for Describe. It does nothing while the cache is fresh.
func (set *Set) Refresh(ctx context.Context) {
	set.mu.Lock()
	fresh := time.Since(set.cachedAt) < DatastoreSurvey
	set.mu.Unlock()
	if fresh || len(set.stores) == 0 {
		return
	}
	all := readAll(ctx, set.stores, false)
	for _, d := range all {
		d.Error = "" // An error can differ on every attempt, for example in its local port.
	}
	set.mu.Lock()
	defer set.mu.Unlock()
	set.cached = all
	set.cachedAt = time.Now()
}

// Describe adds what the last Refresh found, and makes no request. It leaves out values that change during normal
// operation.
func (set *Set) Describe(host *agentv1.Host) {
	set.mu.Lock()
	defer set.mu.Unlock()
	for i, s := range set.stores {
		known := s.configured
		if set.cached != nil {
			known = set.cached[i]
		}
		host.Datastores = append(host.Datastores, proto.CloneOf(known))
	}
}

// Commands returns DATASTORE_INFO and DATASTORE_ACTION.
func (set *Set) Commands() []command.Command {
	return []command.Command{
		command.New(commandspec.MustBuiltin(commandspec.DatastoreInfo), set.runInfo),
		command.New(commandspec.MustBuiltin(commandspec.DatastoreAction), set.runAction),
	}
}

// request is the args of either command.
type request struct {
	Datastore string          `json:"datastore"`
	Action    string          `json:"action"`
	Args      json.RawMessage `json:"args"`
	ArgsJSON  string          `json:"args_json"`
}

// choose returns the named datastore, or all datastores if the name is empty.
func (set *Set) choose(name string) ([]store, error) {
	if len(set.stores) == 0 {
		return nil, fault.New(fault.CapabilityMissing, "this agent has no datastore; name one under `datastores` in its configuration")
	}
	if name == "" {
		return set.stores, nil
	}
	var names []string
	for _, s := range set.stores {
		if strings.EqualFold(name, s.configured.GetName()) {
			return []store{s}, nil
		}
		names = append(names, s.configured.GetName())
	}
	return nil, fault.Field("datastore", "%q is not one of %s%s", name, strings.Join(names, ", "), fault.Suggest(name, names))
}

func (set *Set) runInfo(ctx context.Context, _ command.Job, req request) (command.Result, error) {
	stores, err := set.choose(req.Datastore)
	if err != nil {
		return command.Result{}, err
	}
	report := &agentv1.DatastoreReport{Datastores: readAll(ctx, stores, true)}
	var lines, failures []string
	for _, d := range report.GetDatastores() {
		if d.GetReachable() {
			lines = append(lines, summary(d))
		} else {
			failures = append(failures, fmt.Sprintf("cannot read the datastore %s: %s", d.GetName(), d.GetError()))
		}
	}
	data, err := protojson.MarshalOptions{UseProtoNames: true, EmitUnpopulated: true}.Marshal(report)
	if len(failures) > 0 {
		err = fault.New(fault.ExecutionFailed, "%s", strings.Join(failures, "; "))
	}
	return command.Result{Summary: strings.Join(lines, "; "), Data: data}, err
}

func summary(d *agentv1.Datastore) string {
	line := fmt.Sprintf("%s: %s %s", d.GetName(), d.GetKind(), d.GetVersion())
	if d.GetRole() != "" {
		line += ", " + d.GetRole()
	}
	if shards := d.GetShards(); len(shards) == 1 && shards[0].GetLag() != nil {
		line += fmt.Sprintf(", %d %s behind", shards[0].GetLag().GetValue(), shards[0].GetLag().GetUnit())
	}
	return line
}

func (set *Set) runAction(ctx context.Context, job command.Job, req request) (command.Result, error) {
	stores, err := set.choose(req.Datastore)
	if err != nil {
		return command.Result{}, err
	}
	if len(stores) > 1 {
		return command.Result{}, fault.Field("datastore", "is required, because this agent has %d; `yakgate agent get` shows them", len(stores))
	}
	s := stores[0]
	if actions := s.configured.GetActions(); !slices.Contains(actions, req.Action) {
		return command.Result{}, fault.Field("action", "%q is not listed under datastores.%s.actions in the agent's configuration%s",
			req.Action, s.configured.GetName(), fault.Suggest(req.Action, actions))
	}
	if req.ArgsJSON != "" {
		if req.Args != nil || !json.Valid([]byte(req.ArgsJSON)) {
			return command.Result{}, fault.Field("args_json", "must be the text of a JSON value, and be given without args")
		}
		req.Args = json.RawMessage(req.ArgsJSON)
	}
	if _, external := s.driver.(program); !external && !slices.Contains([]string{"", "null", "{}"}, string(req.Args)) {
		return command.Result{}, fault.Field("args", "%s takes none", req.Action)
	}
	job.Step("act", "running "+req.Action+" on "+s.configured.GetName())
	return s.driver.act(ctx, job, req.Action, req.Args)
}

func bytesOffset(n int64) *agentv1.Offset { return &agentv1.Offset{Unit: "bytes", Value: max(n, 0)} }

func secondsOffset(n int64) *agentv1.Offset {
	return &agentv1.Offset{Unit: "seconds", Value: max(n, 0)}
}
