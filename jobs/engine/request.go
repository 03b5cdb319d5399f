package engine

import (
	"cmp"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/google/uuid"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Normalize checks a request as far as can be done without knowing its agent, and
// returns it in one spelling: canonical args in args_json, and defaults filled in.
func (s *Service) Normalize(req *apiv1.EnqueueJobRequest) (*apiv1.EnqueueJobRequest, error) {
	args := []byte(req.GetArgsJson())
	if req.GetArgs() != nil {
		if len(args) > 0 {
			return nil, fault.Field("args_json", "give args or args_json, not both")
		}
		var err error
		if args, err = req.GetArgs().MarshalJSON(); err != nil {
			return nil, fault.Field("args", "%w", err)
		}
	}
	args, err := commandspec.Canonical(args)
	if err != nil {
		return nil, err
	}
	n := &apiv1.EnqueueJobRequest{
		ServerId: req.GetServerId(), Type: strings.ToUpper(req.GetType()), ArgsJson: string(args),
		IdempotencyKey:       req.GetIdempotencyKey(),
		TimeoutSec:           cmp.Or(req.GetTimeoutSec(), int32(DefaultTimeout/time.Second)),
		ExpiresSec:           cmp.Or(req.GetExpiresSec(), int32(min(DefaultExpiry, max(s.JobRetention, time.Second))/time.Second)),
		RequiredCapabilities: sortedSet(req.GetRequiredCapabilities()),
		Lane:                 req.GetLane(), Metadata: req.GetMetadata(), Order: req.GetOrder(), OrderSalt: req.GetOrderSalt(),
	}
	if n.GetIdempotencyKey() == "" {
		n.IdempotencyKey = uuid.NewString()
	}
	if req.GetAfter() != "" {
		if n.After, _, err = locate(req.GetAfter()); err != nil {
			return nil, fault.Field("after", "%w", err)
		}
	}
	return n, s.checkLimits(n)
}

func sortedSet(names []string) []string { return slices.Compact(slices.Sorted(slices.Values(names))) }

func (s *Service) checkLimits(req *apiv1.EnqueueJobRequest) error {
	oddInName := func(r rune) bool { return !unicode.IsGraphic(r) || unicode.IsSpace(r) || r == '/' }
	badName := func(name string) bool {
		return len(name) > wirelimit.NameBytes || strings.ContainsFunc(name, oddInName)
	}
	switch {
	case len(req.GetIdempotencyKey()) > IdempotencyKeyBytes:
		return fault.Field("idempotency_key", "has %d bytes, and the limit is %d; use a hash of it", len(req.GetIdempotencyKey()), IdempotencyKeyBytes)
	case req.GetTimeoutSec() < 0 || seconds(req.GetTimeoutSec()) > wirelimit.JobTimeout:
		return fault.Field("timeout_sec", "must be from 1 s to %s", wirelimit.JobTimeout)
	case req.GetExpiresSec() < 0 || seconds(req.GetExpiresSec()) > max(s.JobRetention, time.Second):
		return fault.Field("expires_sec", "must be from 1 s to %s, which is how long this gateway keeps idempotency keys", s.JobRetention)
	case badName(req.GetLane()):
		return fault.Field("lane", "must have at most %d bytes, and no space or slash", wirelimit.NameBytes)
	case len(req.GetRequiredCapabilities()) > wirelimit.RequiredCapabilities || slices.ContainsFunc(req.GetRequiredCapabilities(), badName):
		return fault.Field("required_capabilities", "must be at most %d names, with no space or slash", wirelimit.RequiredCapabilities)
	case len(req.GetMetadata()) > wirelimit.MetadataPairs:
		return fault.Field("metadata", "has %d pairs, and the limit is %d", len(req.GetMetadata()), wirelimit.MetadataPairs)
	}
	for key, value := range req.GetMetadata() {
		if key == "" || max(len(key), len(value)) > MetadataBytes {
			return fault.Field("metadata", "%.40q: a key has 1 to %d bytes, and a value at most as many", key, MetadataBytes)
		}
	}
	return nil
}

func seconds(n int32) time.Duration { return time.Duration(n) * time.Second }

// digest covers what a job does. Metadata and expiry are left out, because a retry
// may well carry a new request ID or a shorter wait. It is keyed, so that nobody
// who reads the store can test guesses of a secret against it.
func (s *Service) digest(req *apiv1.EnqueueJobRequest) []byte {
	parts := append([]string{
		req.GetType(), req.GetArgsJson(), seconds(req.GetTimeoutSec()).String(), req.GetLane(), req.GetAfter(),
	}, req.GetRequiredCapabilities()...)
	return s.Keys.MAC("job-request", []byte(strings.Join(parts, "\x00")))
}

// ValidateForAgent checks a normalised request's type and args against the agent that would run
// it. Capabilities and the allowlist are the agent's to judge when the job's turn
// comes: an earlier job may be about to install what this one needs. A guest
// judges nothing, so that is done for it here.
func ValidateForAgent(agent *recordv1.Agent, req *apiv1.EnqueueJobRequest) (commandspec.Spec, error) {
	a := agent.GetAgent()
	spec, ok := fleet.Spec(agent, req.GetType())
	if fleet.IsExternal(a) {
		if err := carries(a, req.GetType(), req.GetRequiredCapabilities()); err != nil {
			return spec, err
		}
	}
	if !ok {
		known := slices.Clone(a.GetAllowedCommands())
		for _, builtin := range commandspec.Builtins() {
			known = append(known, builtin.Type)
		}
		return spec, remedy.NoSuchCommand.Of(fault.Field("type", "%s has no command %q%s", a.GetName(), req.GetType(), fault.Suggest(req.GetType(), known)))
	}
	if err := spec.Check([]byte(req.GetArgsJson())); err != nil {
		return spec, err
	}
	if a.GetState() == apiv1.AgentState_AGENT_STATE_REVOKED {
		return spec, fault.New(fault.WrongState, "%s has been revoked, so it would never run the job; enrol the host again", a.GetName())
	}
	return spec.For([]byte(req.GetArgsJson())), nil
}

// sameOrder reports whether a backend's order asks for what ours would. Its times
// and its name for the caller are its own.
func sameOrder(theirs, ours *agentv1.Order) bool {
	theirs = proto.CloneOf(theirs)
	theirs.IssuedAt, theirs.ExpiresAt, theirs.OrderedBy = ours.GetIssuedAt(), ours.GetExpiresAt(), ours.GetOrderedBy()
	theirs.RequiredCapabilities = sortedSet(theirs.GetRequiredCapabilities())
	return proto.Equal(theirs, ours)
}
