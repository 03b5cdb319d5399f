package compat

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/enrollment/issuer"
	"github.com/yakgate/yakgate/gateway/storedtest"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/rollout"
	"github.com/yakgate/yakgate/internal/rollout/blob"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	"github.com/yakgate/yakgate/internal/store/checksum"
	"github.com/yakgate/yakgate/internal/store/redisstore"
	"github.com/yakgate/yakgate/jobs/batch"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/test/testbed/accesstest"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// answers are what the API says of stored data: each value, by the thing that it
// describes and its place in that thing's JSON.
type answers map[string]string

// add leaves out the fields that depend on when or how one asks.
func (a answers) add(what string, m proto.Message, varying ...string) {
	var tree map[string]any
	expect.OK(json.Unmarshal(expect.Must(protojson.MarshalOptions{UseProtoNames: true}.Marshal(m)), &tree))
	for _, field := range varying {
		delete(tree, field)
	}
	a.flatten(what+": ", tree)
}

func (a answers) flatten(place string, tree any) {
	switch node := tree.(type) {
	case map[string]any:
		for name, inner := range node {
			a.flatten(place+"."+name, inner)
		}
	case []any:
		for i, inner := range node {
			a.flatten(fmt.Sprintf("%s[%d]", place, i), inner)
		}
	default:
		a[place] = fmt.Sprint(node)
	}
}

func (a answers) addEvent(e *apiv1.Event, _ bool) error {
	a.add(fmt.Sprintf("event %d/%d", e.GetPartition(), e.GetSeq()), e, "cursor")
	return nil
}

// addInstallFiles adds the size of each script and binary that install lines download.
func (a answers) addInstallFiles(t *testing.T, db store.Store) {
	const owner = "install"
	files := store.Range{Prefix: "blob/" + owner + "/", Limit: 10}
	for _, file := range expect.Must(db.Scan(t.Context(), store.PartitionOf(owner), files)) {
		ref := expect.Must(blob.Parse(owner, strings.TrimPrefix(file.Key, files.Prefix)))
		a["install file "+ref.String()] = fmt.Sprint(len(expect.Must(io.ReadAll(expect.Must(blob.Open(t.Context(), db, ref))))))
	}
}

func isEvent(place string) bool { return strings.HasPrefix(place, "event ") }

func (a answers) where(keep func(place string) bool) answers {
	maps.DeleteFunc(a, func(place, _ string) bool { return !keep(place) })
	return a
}

// recorded is what the release itself answered.
func (d data) recorded(file string) (a answers) {
	expect.OK(json.Unmarshal([]byte(read(d.path(file))), &a))
	return a
}

// include fails the test unless all that was answered then is answered still.
func (a answers) include(t *testing.T, then answers) {
	t.Helper()
	if len(then) == 0 {
		t.Fatal("nothing was recorded")
	}
	for _, place := range slices.Sorted(maps.Keys(then)) {
		if a[place] != then[place] {
			t.Errorf("%s was %q, and is %q", place, then[place], a[place])
		}
	}
}

// answersOf reads all of a data folder's store, or of the Redis at a URL. It runs
// none of the gateway's upkeep, so nothing expires, however old the data is.
func answersOf(t *testing.T, dir, redisURL string) answers {
	ctx, a := t.Context(), answers{}
	var backend store.Backend
	if redisURL == "" {
		backend = expect.Must(boltstore.Open(filepath.Join(dir, "store.db")))
	} else {
		backend = expect.Must(redisstore.Open(ctx, redisstore.Options{URL: redisURL, Durability: redisstore.Memory}))
	}
	defer backend.Close()
	db := expect.Must(checksum.Open(ctx, backend, nil))
	expect.OK(db.Upgrade(ctx))
	keys := expect.Must(keyring.Open(dir, nil))
	callers := access.New(db, keys)
	defer callers.Close()
	owner := accesstest.Owner(callers.DefaultTenant())

	for _, tenant := range expect.Must(callers.ListTenants(ctx, owner, nil)).GetTenants() {
		a.add("tenant "+tenant.GetName(), tenant)
	}
	for _, key := range expect.Must(callers.ListKeys(ctx, owner, nil)).GetKeys() {
		a.add("key "+key.GetName(), key)
	}
	agents := fleet.NewDirectory(db, nil)
	tokens := issuer.New(issuer.Config{Store: db, Keys: keys, Fleet: agents})
	for _, token := range expect.Must(tokens.ListTokens(ctx, owner, nil)).GetTokens() {
		a.add("token "+token.GetId(), token, "state")
	}
	if expected, err := agents.RecordEvenExpected(ctx, owner.TenantID, expectedID); err == nil {
		a.add("expected server", expected.GetAgent())
		a["expected server: token"] = expect.Must(tokens.Prospect(ctx, fleet.Server{TenantID: owner.TenantID, ID: expectedID})).TokenID
	}
	a.addInstallFiles(t, db)
	for _, agent := range expect.Must(agents.List(ctx, engine.Caller(owner), nil)).GetAgents() {
		a.add("agent "+agent.GetName(), agent)
	}
	a.add("commands", expect.Must(agents.Commands(ctx, engine.Caller(owner), &apiv1.ListCommandsRequest{Name: agentName})))

	queue := expect.Must(engine.New(engine.Config{Store: db, Fleet: agents, Keys: keys}))
	for _, job := range expect.Must(queue.List(ctx, owner, nil)).GetJobs() {
		what := "job " + job.GetIdempotencyKey()
		a.add(what, expect.Must(queue.Get(ctx, owner, job.GetId())))
		a.add(what, expect.Must(queue.Output(ctx, owner, &apiv1.GetJobOutputRequest{Id: job.GetId()})))
		a.add(what, &apiv1.ExplainJobResponse{Timeline: expect.Must(queue.Explain(ctx, owner, job.GetId())).GetTimeline()})
		if record := expect.Must(queue.RecordForReceipt(ctx, owner, job.GetId())); record.GetAnswer() != nil && record.GetAgentCertificate() == nil {
			t.Errorf("%s has lost the certificate for its receipt", what)
		}
	}
	batches := batch.New(batch.Config{Store: db, Keys: keys, Fleet: agents, Jobs: queue, Access: callers})
	for _, b := range expect.Must(batches.ListBatches(ctx, owner, nil)).GetBatches() {
		a.add("batch "+b.GetIdempotencyKey(), expect.Must(batches.GetBatch(ctx, owner, &apiv1.GetBatchRequest{Id: b.GetId()})))
	}

	rollouts := rollout.New(rollout.Config{Store: db, Keys: keys, Fleet: agents})
	a.add("config app", expect.Must(rollouts.GetConfig(ctx, owner, &apiv1.GetConfigRequest{Name: "app"})))
	a.add("rollouts", expect.Must(rollouts.ListRollouts(ctx, owner, nil)))
	for _, item := range expect.Must(rollouts.ListPackages(ctx, owner, nil)).GetPackages() {
		a.add("package "+item.GetName(), item)
		content := expect.Must(rollouts.OpenPackage(ctx, owner.TenantID, expect.Must(hex.DecodeString(item.GetVersions()[0].GetDigest()))))
		a["package "+item.GetName()+": content"] = string(expect.Must(io.ReadAll(content)))
	}
	for place, message := range expect.Must(storedtest.Read(ctx, db, keys, agents, owner, "collector-1")) {
		a.add(place, message)
	}

	log := audit.NewReader(db)
	events, _, _, err := log.List(ctx, audit.Filter{TenantID: owner.TenantID}, "", 1000)
	expect.OK(err)
	for _, event := range events {
		expect.OK(a.addEvent(event, false))
		if event.GetType() == audit.AgentDecommissioned {
			agentID := expect.Must(agents.Record(ctx, owner.TenantID, event.GetServerId())).GetAgent().GetAgentId()
			a.add("decommissioned agent", expect.Must(agents.GetEvenDecommissioned(ctx, engine.Caller(owner), agentID)))
		}
	}

	// A release that recorded nothing would be matched by any.
	for place, want := range map[string]string{
		"tenant acme: .max_waiting": "7", "key reader: .selector": "env=prod", "agent web-1: .labels.env": "prod",
		"agent loong-1: .protocol": "loongcollector", "opamp agent: .name": "collector-1", "opamp connections: .settings[0].name": "metrics",
		"job done: .result.output": "hello\n", "job failed: .result.exit_code": "3", "job waiting: .args.password": "[secret]",
		"batch batch: .counts.succeeded": "1", "config app: .content": configText, "package plugin: content": packageText,
		"webhooks: .webhooks[0].types[0]": "LOG_FORKED",
	} {
		if a[place] != want {
			t.Errorf("%s is %q, want %q", place, a[place], want)
		}
	}
	if len(events) < 20 {
		t.Errorf("there are only %d events", len(events))
	}
	return a
}
