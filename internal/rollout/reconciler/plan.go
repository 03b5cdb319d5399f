package reconciler

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/rollout"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	"github.com/yakgate/yakgate/jobs/engine"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

const (
	// MetadataKey holds an item's path in the metadata of its jobs.
	MetadataKey = "item"

	// updateTimeout leaves room for a slow download, and for other jobs to end.
	updateTimeout = time.Hour
	// inspectTimeout is how long an agent has to show a file.
	inspectTimeout = 12 * time.Second

	applying = int32(rollout.Applying)
)

var kinds = []rollout.Kind{rollout.File, rollout.YakAgent}

// reconcile brings a server's jobs in line with what is desired, and reports on them.
// It returns the IDs of the jobs that are still open.
func (c *Reconciler) reconcile(ctx context.Context, server fleet.Server) (open []string, err error) {
	record, err := c.fleet.Record(ctx, server.TenantID, server.ID)
	if fault.Is(err, fault.NotFound) {
		return nil, nil
	} else if err != nil || !reachable(record.GetAgent()) {
		return nil, err
	}
	desired, err := c.rollouts.Desired(ctx, server)
	if err != nil {
		return nil, err
	}
	p := &plan{Reconciler: c, server: server, agent: record.GetAgent(), desired: desired.Of(kinds...)}
	err = store.Update(ctx, c.store, server.Partition(), func(tx *store.Txn) error { return p.update(ctx, tx) })
	if err != nil {
		return nil, err
	}
	for _, job := range p.obsolete {
		_, err := c.jobs.Withdraw(ctx, access.ServicePrincipal(server.TenantID, rollout.ServiceName), engine.Withdrawal{
			Owner: job.GetOwner(), JobID: job.GetId(),
			Cause: recordv1.CancelCause_CANCEL_CAUSE_SUPERSEDED, Reason: "something else is desired now",
		})
		if fault.IsRetryable(err) {
			return nil, err
		}
	}
	report := rollout.Report{Kinds: kinds, Health: p.health()}
	keepsBinary := p.GetBinaryReplaced() && len(p.desired.Of(rollout.YakAgent)) == 0
	report.Uncertain = map[rollout.Kind]bool{rollout.YakAgent: keepsBinary}
	report.KeptBinary = p.GetBinaryDigest()
	for _, d := range p.GetDeliveries() {
		status := rollout.ItemStatus{
			Kind: rollout.Kind(d.GetKind()), Name: d.GetName(), Tag: rollout.Tag(d.GetTag()),
			Status: rollout.Status(d.GetStatus()), Message: d.GetMessage(),
		}
		if status.Status == rollout.Applying {
			switch err := p.ensureJob(ctx, d); {
			case err == nil:
				open = append(open, p.jobID(d))
			case errors.Is(err, rollout.ErrOnHold):
			// NotFound means that the agent has just left the fleet or the key's selector.
			case fault.IsRetryable(err), fault.Is(err, fault.NotFound), ctx.Err() != nil:
				return nil, err
			default:
				status.Status = rollout.Failed
				status.Message = err.Error()
			}
		}
		report.Statuses = append(report.Statuses, status)
	}
	return open, c.rollouts.Report(ctx, server, report)
}

// plan is one server's deliveries.
type plan struct {
	*Reconciler
	*recordv1.Deliveries
	server  fleet.Server
	agent   *apiv1.Agent
	desired rollout.Items
	// obsolete are the jobs that have not started and that bring what is no longer desired.
	obsolete []*apiv1.Job
}

func (p *plan) jobID(d *recordv1.Delivery) string {
	return jobs.ID(p.server.TenantID, p.server.ID, d.GetJobKey())
}

func brings(d *recordv1.Delivery, item rollout.Item) bool {
	return string(item.Kind) == d.GetKind() && item.Name == d.GetName()
}

// item is the item that is desired for a delivery's kind and name. It is the zero Item if there is none.
func (p *plan) item(d *recordv1.Delivery) rollout.Item {
	for _, item := range p.desired {
		if brings(d, item) {
			return item
		}
	}
	return rollout.Item{}
}

// update records the outcomes of jobs, and the keys of the jobs that are to be enqueued.
func (p *plan) update(ctx context.Context, tx *store.Txn) error {
	// The record is kept for each agent, because an agent that takes over a server may have none of its files.
	key := rollout.NotesPrefix(p.server) + p.agent.GetAgentId()
	p.Deliveries = new(recordv1.Deliveries)
	p.obsolete = nil
	if _, err := macrecord.Load(ctx, p.keys, tx, key, p.Deliveries); err != nil {
		return err
	}
	before := proto.CloneOf(p.Deliveries)
	for _, item := range p.desired {
		if !slices.ContainsFunc(p.GetDeliveries(), func(d *recordv1.Delivery) bool { return brings(d, item) }) {
			empty := &recordv1.Delivery{Kind: string(item.Kind), Name: item.Name, Status: int32(rollout.Applied), NeverApplied: true}
			p.Deliveries.Deliveries = append(p.GetDeliveries(), empty)
		}
	}
	for _, d := range p.GetDeliveries() {
		if err := p.advance(ctx, d); err != nil {
			return err
		}
	}
	// A binary is never removed, and a file that has been removed needs no record.
	p.Deliveries.Deliveries = slices.DeleteFunc(p.GetDeliveries(), func(d *recordv1.Delivery) bool {
		return d.GetTag() == 0 && (d.GetKind() != string(rollout.File) || d.GetStatus() == int32(rollout.Applied))
	})
	if proto.Equal(before, p.Deliveries) {
		return nil
	}
	return macrecord.Save(p.keys, tx, key, p.Deliveries)
}

// advance gives a delivery a new job key if something else is desired, its job has expired, or an operator
// has asked to repeat a removal that failed. Otherwise it records the job's outcome, if there is one.
func (p *plan) advance(ctx context.Context, d *recordv1.Delivery) error {
	var job *apiv1.Job
	// A failure and an operator's verdict have a message. A late result can still change either.
	if d.GetStatus() == applying || d.GetMessage() != "" {
		records, err := p.jobs.States(ctx, []string{p.jobID(d)})
		if err != nil {
			return err
		}
		job = records[0].GetJob()
	}
	tag, state := int64(p.item(d).Tag()), job.GetState()
	if tag != d.GetTag() && jobs.Open(state) && state != lifecycle.Running {
		p.obsolete = append(p.obsolete, job)
	}
	isBinary := d.GetKind() == string(rollout.YakAgent)
	if isBinary {
		p.noteBinary(d, job)
	}
	// A job that is replaced while it is open may still start, and its end is never read.
	over := tag != d.GetTag() && d.GetStatus() == applying || job != nil && !jobs.Open(state)
	if d.GetTag() != 0 && over && state != lifecycle.Rejected && state != lifecycle.Expired {
		d.NeverApplied = false
	}
	repeat, err := p.repeatsRemoval(ctx, d)
	if err != nil {
		return err
	}
	switch {
	// No job takes a binary away, so only this job's end can tell whether the agent has the binary.
	case isBinary && tag == 0 && jobs.Open(state):
	case tag != d.GetTag(), state == lifecycle.Expired, repeat:
		if tag != d.GetTag() {
			d.PreviousJobKey = d.GetJobKey()
		}
		d.Tag, d.Digest = tag, hex.EncodeToString(p.item(d).SHA256)
		d.JobKey = engine.NewRolloutKey()
		d.Status, d.Message = applying, ""
		services := slices.Sorted(maps.Keys(p.agent.GetServiceStates()))
		p.Services = slices.DeleteFunc(services, func(name string) bool { return !p.runs(name) })
	case job == nil || jobs.Open(state):
	case jobs.NeedsReview(job):
		d.Status = int32(rollout.Failed)
		d.Message = "the agent's result contradicts an operator's verdict (job " + job.GetId() + ")"
	// An agent that refused each job that brought the file has nothing to remove.
	case state == lifecycle.Succeeded, state == lifecycle.Rejected && tag == 0 && d.GetNeverApplied():
		d.Status, d.Message = int32(rollout.Applied), ""
		if job.GetResolvedBy() != "" {
			d.Message = "resolved by " + job.GetResolvedBy()
		}
	default:
		d.Status = int32(rollout.Failed)
		d.Message = cmp.Or(job.GetError().GetMessage(), state.String()) + " (job " + job.GetId() + ")"
	}
	return nil
}

// noteBinary records whether a delivery has replaced the agent's binary, or may have, and with which.
func (p *plan) noteBinary(d *recordv1.Delivery, job *apiv1.Job) {
	if item := p.item(d); d.GetTag() != 0 && int64(item.Tag()) == d.GetTag() {
		d.Digest = hex.EncodeToString(item.SHA256) // v0.1.0 stored none
	}
	switch state := job.GetState(); {
	case state == lifecycle.Unknown, job.GetContradicted():
		if p.GetBinaryReplaced() && p.GetBinaryDigest() != d.GetDigest() {
			p.BinaryDigest = ""
			return
		}
	case state == lifecycle.Succeeded, d.GetTag() != 0 && d.GetStatus() == int32(rollout.Applied):
	default:
		return
	}
	p.BinaryReplaced, p.BinaryDigest = true, d.GetDigest()
}

// repeatsRemoval reports whether a delivery is a failed removal that an operator has asked to repeat.
// It counts each request once, and a request that came before the removal not at all.
func (p *plan) repeatsRemoval(ctx context.Context, d *recordv1.Delivery) (bool, error) {
	if d.GetKind() != string(rollout.File) || p.item(d).Tag() != 0 {
		return false, nil
	}
	asked, err := p.rollouts.RemovalRepeatedAt(ctx, p.agent, d.GetName())
	if err != nil || !asked.AsTime().After(d.GetRepeatedAt().AsTime()) {
		return false, err
	}
	d.RepeatedAt = asked
	return d.GetTag() == 0 && d.GetStatus() == int32(rollout.Failed), nil
}

func (p *plan) runs(service string) bool {
	return p.agent.GetServiceStates()[service] == agentv1.ServiceState_SERVICE_STATE_RUNNING
}

// health reports whether the services that ran before the latest delivery still do.
func (p *plan) health() *rollout.Health {
	for _, service := range p.GetServices() {
		if !p.runs(service) {
			return &rollout.Health{Message: service + " is no longer running"}
		}
	}
	return &rollout.Health{Healthy: true}
}

// ensureJob enqueues a delivery's job, unless it exists.
func (p *plan) ensureJob(ctx context.Context, d *recordv1.Delivery) error {
	previousID := jobs.ID(p.server.TenantID, p.server.ID, d.GetPreviousJobKey())
	records, err := p.jobs.States(ctx, []string{p.jobID(d), previousID})
	if err != nil || records[0].GetJob() != nil {
		return err
	}
	replaces := records[1].GetJob().GetOwner().GetId()
	cause, err := p.rollouts.CauseOf(ctx, p.agent, rollout.Kind(d.GetKind()), d.GetName(), rollout.Tag(d.GetTag()), replaces)
	if err != nil {
		return err
	}
	item := p.item(d)
	req := request(commandspec.ConfigApply, commandspec.ConfigApplyArgs{
		Path: d.GetName(), Content: string(item.Body), Remove: d.GetTag() == 0,
	})
	if item.Kind == rollout.YakAgent {
		req = request(commandspec.AgentUpdate, commandspec.AgentUpdateArgs{
			SHA256: hex.EncodeToString(item.SHA256), Version: item.Version, Signature: item.Signature, Again: item.Again,
		})
		req.TimeoutSec = int32(updateTimeout / time.Second)
	}
	req.ServerId = p.server.ID
	req.IdempotencyKey = d.GetJobKey()
	req.Metadata = map[string]string{MetadataKey: d.GetName(), "version": item.Version}
	owner := &apiv1.JobOwner{Kind: ownerKind, RolloutId: cause.Rollout.GetId()}
	if cause.Open {
		owner.Id = cause.Rollout.GetId()
	}
	if cause.Rollout != nil {
		req.Metadata[engine.RolloutAuthor] = cause.Rollout.GetOrderedBy()
	}
	_, err = p.jobs.EnqueueOwned(ctx, cause.By, owner, req)
	return err
}

func request[A any](commandType string, args A) *apiv1.EnqueueJobRequest {
	text, _ := json.Marshal(args) // the args hold only strings, bytes and booleans
	return &apiv1.EnqueueJobRequest{Type: commandType, ArgsJson: string(text)}
}

// inspector is a rollout.Inspector.
type inspector struct{ *engine.Service }

// Inspect asks an agent how a file differs from what is desired.
func (i inspector) Inspect(
	ctx context.Context, server fleet.Server, file rollout.Item,
) (text string, same bool, err error) {
	// A viewer may ask for drift, so the job cannot be the caller's. Package rollout has charged the caller.
	reader := access.ServicePrincipal(server.TenantID, rollout.ServiceName, commandspec.ConfigRead)
	sum := sha256.Sum256(file.Body)
	req := request(commandspec.ConfigRead, commandspec.ConfigReadArgs{Path: file.Name, SHA256: hex.EncodeToString(sum[:])})
	req.ServerId = server.ID
	req.TimeoutSec = int32(inspectTimeout / time.Second)
	job, err := i.RunAndWait(ctx, reader, req, nil)
	if err != nil {
		return "", false, err
	}
	if job.GetState() != lifecycle.Succeeded {
		return "", false, fault.New(fault.Unavailable,
			"the agent did not show the file: %s", cmp.Or(job.GetError().GetMessage(), "it gave no answer in time"))
	}
	data := job.GetResult().GetData().GetFields()
	return data["text"].GetStringValue(), data["same"].GetBoolValue(), nil
}
