package replicante

import (
	"context"
	"encoding/json"
	"net/http"
	"regexp"
	"strings"
	"time"

	"google.golang.org/protobuf/encoding/protojson"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

type agentVersion struct {
	Checkout string `json:"checkout"`
	Number   string `json:"number"`
	Taint    string `json:"taint"`
}

// commit matches the end of a Go pseudo-version, which a build has if it is not a release.
var commit = regexp.MustCompile(`[0-9]{14}-([0-9a-f]{12})$`)

func versionOf(text string) agentVersion {
	text, dirty := strings.CutSuffix(text, "+dirty")
	v := agentVersion{Checkout: text, Number: strings.TrimPrefix(text, "v"), Taint: "not tainted"}
	if found := commit.FindStringSubmatch(text); found != nil {
		v.Checkout = found[1]
	}
	if dirty {
		v.Taint = "working directory tainted"
	} else if !strings.HasPrefix(text, "v") && !strings.Contains(text, ".") {
		v.Taint = "unknown"
	}
	return v
}

// agentInfo fails for an agent that is not connected. Callers use it as a health check.
func (c *call) agentInfo(context.Context) (any, error) {
	if !c.agent.GetConnected() {
		return nil, c.notConnected()
	}
	return map[string]agentVersion{"version": versionOf(c.agent.GetAgentVersion())}, nil
}

func (c *call) notConnected() error {
	return remedy.AgentNotConnected.Of(fault.Retry(fault.Unavailable, "%s is not connected", c.agent.GetName()))
}

func (c *call) findDatastore(name string) (*agentv1.Datastore, error) {
	var names []string
	for _, d := range c.agent.GetDatastores() {
		if strings.EqualFold(d.GetName(), name) {
			return d, nil
		}
		names = append(names, d.GetName())
	}
	return nil, fault.New(fault.NotFound, "%s has no datastore %.80q%s", c.agent.GetName(), name, fault.Suggest(name, names))
}

// datastore is the one that the path names, or else the server's only one.
func (c *call) datastore() (*agentv1.Datastore, error) {
	switch all, name := c.agent.GetDatastores(), c.agent.GetName(); {
	case c.named != nil:
		return c.named, nil
	case len(all) == 1:
		return all[0], nil
	case len(all) == 0:
		return nil, fault.New(fault.NotFound, "%s has no datastore; name one under `datastores` in its agent's configuration", name)
	default:
		return nil, fault.New(fault.InvalidArgs, "%s has %d datastores; name one in the path, as in %s%[1]s/%[4]s/api/unstable/",
			name, len(all), Prefix, all[0].GetName())
	}
}

// readDatastore runs a transient job in which the agent queries the datastore.
func (c *call) readDatastore(ctx context.Context) (*agentv1.Datastore, error) {
	if err := c.by.MayOrder(commandspec.DatastoreInfo); err != nil {
		return nil, err
	}
	if !c.agent.GetConnected() {
		return nil, c.notConnected()
	}
	d, err := c.datastore()
	if err != nil {
		return nil, err
	}
	if err := c.Jobs.AuditRead(ctx, c.by, map[string]string{
		"protocol": "replicante", "type": commandspec.DatastoreInfo, "server_id": c.agent.GetServerId(), "datastore": d.GetName(),
	}); err != nil {
		return nil, err
	}
	args, err := json.Marshal(map[string]string{"datastore": d.GetName()})
	if err != nil {
		return nil, err
	}
	job, err := c.Jobs.RunAndWait(ctx, c.by, &apiv1.EnqueueJobRequest{
		ServerId: c.agent.GetServerId(), Type: commandspec.DatastoreInfo, ArgsJson: string(args),
		TimeoutSec: int32(ReplicanteRead / time.Second),
	}, nil)
	if err != nil {
		return nil, err
	}
	if job.GetState() != apiv1.JobState_JOB_STATE_SUCCEEDED {
		return nil, refuse(http.StatusInternalServerError, storeOpFailed, fault.FromProto(job.GetError()))
	}
	report := new(agentv1.DatastoreReport)
	data, err := protojson.Marshal(job.GetResult().GetData())
	if err == nil {
		err = protojson.UnmarshalOptions{DiscardUnknown: true}.Unmarshal(data, report)
	}
	if err != nil || len(report.GetDatastores()) != 1 {
		return nil, refuse(http.StatusInternalServerError, storeOpFailed,
			fault.New(fault.ExecutionFailed, "the answer of %s is no report on one datastore; update its agent", c.agent.GetName()))
	}
	return report.GetDatastores()[0], nil
}

func (c *call) datastoreInfo(ctx context.Context) (any, error) {
	d, err := c.readDatastore(ctx)
	if err != nil {
		return nil, err
	}
	var displayName *string
	if name := d.GetClusterDisplayName(); name != "" {
		displayName = &name
	}
	return struct {
		ClusterDisplayName *string `json:"cluster_display_name"`
		ClusterID          string  `json:"cluster_id"`
		Kind               string  `json:"kind"`
		NodeID             string  `json:"node_id"`
		Version            string  `json:"version"`
	}{displayName, d.GetClusterId(), d.GetKind(), d.GetNodeId(), d.GetVersion()}, nil
}

type shard struct {
	CommitOffset *offset `json:"commit_offset"`
	ID           string  `json:"id"`
	Lag          *offset `json:"lag"`
	Role         role    `json:"role"`
}

type offset struct {
	Unit  unit  `json:"unit"`
	Value int64 `json:"value"`
}

// A role or a unit that Replicante has no word for is wrapped in an object.
type (
	role string
	unit string
)

func (r role) MarshalJSON() ([]byte, error) {
	return wrapUnless(r == "primary" || r == "secondary", "unknown", string(r))
}

func (u unit) MarshalJSON() ([]byte, error) { return wrapUnless(u == "seconds", "unit", string(u)) }

func wrapUnless(known bool, key, word string) ([]byte, error) {
	if known {
		return json.Marshal(word)
	}
	return json.Marshal(map[string]string{key: word})
}

func offsetOf(o *agentv1.Offset) *offset {
	if o == nil {
		return nil
	}
	return &offset{unit(o.GetUnit()), o.GetValue()}
}

func (c *call) shards(ctx context.Context) (any, error) {
	d, err := c.readDatastore(ctx)
	if err != nil {
		return nil, err
	}
	all := []shard{}
	for _, s := range d.GetShards() {
		all = append(all, shard{offsetOf(s.GetCommitOffset()), s.GetId(), offsetOf(s.GetLag()), role(s.GetRole())})
	}
	return map[string][]shard{"shards": all}, nil
}
