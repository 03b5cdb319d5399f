package engine

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Preview runs the checks of Enqueue, and fails where that would. It stores nothing, and does not
// count against the tenant's enqueue rate.
func (s *Service) Preview(
	ctx context.Context, p access.Principal, req *apiv1.EnqueueJobRequest,
) (*apiv1.PreviewJobResponse, error) {
	sub := &submission{by: p, preview: new(apiv1.PreviewJobResponse)}
	if _, err := s.route(ctx, sub, req); err != nil {
		return nil, err
	}
	if !sub.repeat {
		if err := s.Store.Full(); err != nil {
			return nil, err
		}
	}
	return sub.preview, nil
}

// preview fills in a submission's preview. e is the job that has its idempotency key, or else the job
// that it would make.
func (t *txn) preview(e *entry, target *recordv1.Agent, sub *submission) {
	agent := target.GetAgent()
	sub.preview = &apiv1.PreviewJobResponse{ServerId: t.server.ID, Name: agent.GetName()}
	if sub.repeat {
		sub.preview.ExistingJobId = e.id
		return
	}
	var obstacles []string
	if unreachable := whyUnreachable(agent, t.now); unreachable != "" {
		obstacles = append(obstacles, fmt.Sprintf("%s, so the job would wait for up to %s",
			unreachable, lifecycle.Roughly(e.GetJob().GetExpiresAt().AsTime().Sub(t.now))))
	}
	spec, _ := fleet.Spec(target, sub.GetType())
	refusal := ExpectedRefusal(agent, spec.For([]byte(sub.GetArgsJson())), sub.GetRequiredCapabilities())
	lane := t.lanes.find(e.GetLane())
	switch {
	case refusal != nil:
		obstacles = append(obstacles, fmt.Sprintf("its agent would refuse it: %s", refusal))
	case sub.GetAfter() != "" && !jobs.Final(sub.predecessor.State):
		obstacles = append(obstacles, "it would wait for job "+sub.GetAfter()+" to succeed")
	case sub.GetAfter() != "" && (sub.predecessor.State != lifecycle.Succeeded || sub.predecessor.NeedsReview):
		obstacles = append(obstacles, "it would never start, because job "+sub.GetAfter()+" is not known to have succeeded")
	case lane != nil && (lane.GetWaiting() > 0 || freeSlots(lane) <= 0):
		ahead := int(lane.GetWaiting()) + len(lane.GetActive())
		obstacles = append(obstacles, fmt.Sprintf("it would be number %d in its lane", ahead+1))
	}
	sub.preview.Warning = strings.Join(obstacles, "; ")
}

// ExpectedRefusal returns why an agent would refuse a command, going by what it last reported of its allowlist
// and its capabilities. spec is the result of ValidateForAgent. The agent decides only when it gets the job, so
// this is a forecast and no check. It returns nil for an agent that has reported no allowlist.
func ExpectedRefusal(a *apiv1.Agent, spec commandspec.Spec, required []string) error {
	if len(a.GetAllowedCommands()) == 0 || fleet.IsExternal(a) {
		return nil
	}
	for _, needed := range slices.Concat([]string{spec.Type}, spec.Uses) {
		if !slices.Contains(a.GetAllowedCommands(), needed) {
			return fault.New(fault.Unauthorized,
				"%s is not on this agent's allowlist; start the agent with --allow %[1]s, or add it to `allow` in its file and reload it", needed)
		}
	}
	missing := slices.DeleteFunc(slices.Concat(required, spec.Capabilities), func(need string) bool {
		return slices.Contains(a.GetCapabilities(), need)
	})
	if len(missing) > 0 {
		return fault.New(fault.CapabilityMissing,
			"this host lacks %s, or the agent may not use it; install or allow it, or choose another server",
			strings.Join(sortedSet(missing), ","))
	}
	return nil
}

// Destination is a server for which a job is planned.
type Destination struct {
	ServerID, Name string
	// Spec is the result of ValidateForAgent.
	Spec *commandspec.Spec
}

// CheckRoom returns, for each of many servers, the error with which its queue would refuse a normalised request now.
// That error is nil for a server that has room. It reads all the queues in one round trip.
func (s *Service) CheckRoom(
	ctx context.Context, p access.Principal, req *apiv1.EnqueueJobRequest, destinations []Destination,
) ([]error, error) {
	var addresses []store.Address
	for _, to := range destinations {
		server := fleet.Server{TenantID: p.TenantID, ID: to.ServerID}
		addresses = append(addresses,
			store.Address{Partition: server.Partition(), Key: queueKey(server)},
			store.Address{Partition: server.Partition(), Key: tailKey(server)})
	}
	records, err := store.GetAcross(ctx, s.Store, addresses)
	if err != nil {
		return nil, err
	}
	refusals := make([]error, len(destinations))
	for i, to := range destinations {
		lanes, err := decodeLanes(records[2*i], records[2*i+1])
		if err != nil {
			return nil, err
		}
		refusals[i] = lanes.checkRoom(to.Name, laneOf(req, *to.Spec), maxWaiting(p))
	}
	return refusals, nil
}

// maxWaiting is how many jobs a principal's tenant may have waiting for one server.
func maxWaiting(p access.Principal) int { return cmp.Or(p.MaxWaiting, access.WaitingJobs) }
