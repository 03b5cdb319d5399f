package engine

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Normalize makes the checks of a request that do not need its agent. It returns the request in
// canonical form: with canonical args in args_json, and with the defaults filled in.
func (s *Service) Normalize(req *apiv1.EnqueueJobRequest) (*apiv1.EnqueueJobRequest, error) {
	args := []byte(req.GetArgsJson())
	if req.GetArgs() != nil {
		if len(args) > 0 {
			return nil, fault.Field("args_json", "give args or args_json, not both")
		}
		var err error
		args, err = req.GetArgs().MarshalJSON()
		if err != nil {
			return nil, fault.Field("args", "%w", err)
		}
	}
	args, err := commandspec.Canonical(args)
	if err != nil {
		return nil, err
	}
	maxExpiry := max(s.JobRetention, time.Second)
	n := &apiv1.EnqueueJobRequest{
		ServerId: req.GetServerId(), Type: strings.ToUpper(req.GetType()), ArgsJson: string(args),
		IdempotencyKey:       req.GetIdempotencyKey(),
		TimeoutSec:           cmp.Or(req.GetTimeoutSec(), int32(DefaultTimeout/time.Second)),
		ExpiresSec:           cmp.Or(req.GetExpiresSec(), int32(min(DefaultExpiry, maxExpiry)/time.Second)),
		RequiredCapabilities: sortedSet(req.GetRequiredCapabilities()),
		Lane:                 req.GetLane(), Metadata: req.GetMetadata(),
		Order: req.GetOrder(), OrderSalt: req.GetOrderSalt(),
	}
	if n.GetIdempotencyKey() == "" {
		n.IdempotencyKey = uuid.NewString()
	}
	n.After, err = normalizeAfter(req.GetAfter())
	if err != nil {
		return nil, err
	}
	return n, checkLimits(n, s.JobRetention)
}

func sortedSet(names []string) []string { return slices.Compact(slices.Sorted(slices.Values(names))) }

func checkLimits(req *apiv1.EnqueueJobRequest, retention time.Duration) error {
	forbidden := func(r rune) bool { return !unicode.IsGraphic(r) || unicode.IsSpace(r) || r == '/' }
	badName := func(name string) bool {
		return len(name) > wirelimit.NameBytes || strings.ContainsFunc(name, forbidden)
	}
	capabilities := req.GetRequiredCapabilities()
	if err := CheckIdempotencyKey(req.GetIdempotencyKey()); err != nil {
		return err
	}
	switch {
	case req.GetTimeoutSec() < 0 || seconds(req.GetTimeoutSec()) > wirelimit.JobTimeout:
		return fault.Field("timeout_sec", "must be from 1 s to %s", exactly(wirelimit.JobTimeout))
	case req.GetExpiresSec() < 0 || seconds(req.GetExpiresSec()) > max(retention, time.Second):
		return fault.Field("expires_sec",
			"must be from 1 s to %s, which is how long this gateway keeps idempotency keys", exactly(retention))
	case badName(req.GetLane()):
		return fault.Field("lane", "must have at most %d bytes, and no space or slash", wirelimit.NameBytes)
	case len(capabilities) > wirelimit.RequiredCapabilities || slices.ContainsFunc(capabilities, badName):
		return fault.Field("required_capabilities",
			"must be at most %d names, with no space or slash", wirelimit.RequiredCapabilities)
	case len(req.GetMetadata()) > wirelimit.MetadataPairs:
		return fault.Field("metadata", "has %d pairs, and the limit is %d",
			len(req.GetMetadata()), wirelimit.MetadataPairs)
	}
	for key, value := range req.GetMetadata() {
		if key == "" || max(len(key), len(value)) > MetadataBytes {
			return fault.Field("metadata", "%.40q: a key has 1 to %d bytes, and a value at most as many",
				key, MetadataBytes)
		}
	}
	return nil
}

// CheckIdempotencyKey refuses a key that is too long.
func CheckIdempotencyKey(key string) error {
	if len(key) > IdempotencyKeyBytes {
		return fault.Field("idempotency_key", "has %d bytes, and the limit is %d; use a hash of it",
			len(key), IdempotencyKeyBytes)
	}
	return nil
}

func seconds(n int32) time.Duration { return time.Duration(n) * time.Second }

// exactly formats a limit in the largest unit that divides it, such as "7 days".
func exactly(d time.Duration) string {
	const day = 24 * time.Hour
	switch {
	case d > day && d%day == 0:
		return fmt.Sprintf("%d days", d/day)
	case d%time.Hour == 0:
		return fmt.Sprintf("%d h", d/time.Hour)
	case d%time.Minute == 0:
		return fmt.Sprintf("%d min", d/time.Minute)
	}
	return fmt.Sprintf("%d s", d/time.Second)
}

// MetadataDetails returns the details in which an event shows the metadata of a request.
func MetadataDetails(metadata map[string]string) map[string]string {
	details := map[string]string{}
	addMetadata(details, metadata)
	return details
}

// requestDigest covers what a job does, to tell a repeat from a conflict. It leaves out metadata
// and expiry, because a retry may carry a new request ID or a shorter wait. It is keyed, so that
// nobody who reads the store can test guesses of a secret against it.
func requestDigest(keys Keys, req *apiv1.EnqueueJobRequest) []byte {
	return keys.MAC(requestPurpose, requestText(req))
}

// isRepeat reports whether a request has a stored digest, which may be from before a rotation.
func isRepeat(keys Keys, req *apiv1.EnqueueJobRequest, digest []byte) bool {
	return keys.MatchesDigest(requestPurpose, requestText(req), digest)
}

const requestPurpose = "job-request"

func requestText(req *apiv1.EnqueueJobRequest) []byte {
	parts := append([]string{
		req.GetType(), req.GetArgsJson(), seconds(req.GetTimeoutSec()).String(), req.GetLane(), req.GetAfter(),
	}, req.GetRequiredCapabilities()...)
	return []byte(strings.Join(parts, "\x00"))
}

// ValidateForAgent checks a normalised request's type and args against the agent that would run it.
//
// The agent itself checks capabilities and its allowlist when it gets the job, because an earlier
// job may be about to install what this one needs. An external agent checks neither, so for such
// an agent they are checked here.
func ValidateForAgent(agent *recordv1.Agent, req *apiv1.EnqueueJobRequest) (commandspec.Spec, error) {
	a := agent.GetAgent()
	spec, ok := fleet.Spec(agent, req.GetType())
	if fleet.IsExternal(a) {
		if err := checkExternalSupport(a, req.GetType(), req.GetRequiredCapabilities()); err != nil {
			return spec, err
		}
	}
	if !ok {
		known := slices.Clone(a.GetAllowedCommands())
		for _, builtin := range commandspec.Builtins() {
			known = append(known, builtin.Type)
		}
		unknown := fault.Field("type", "%s has no command %q%s",
			a.GetName(), req.GetType(), fault.Suggest(req.GetType(), known))
		return spec, remedy.NoSuchCommand.Of(unknown)
	}
	if err := spec.Check([]byte(req.GetArgsJson())); err != nil {
		return spec, err
	}
	if a.GetState() == apiv1.AgentState_AGENT_STATE_REVOKED {
		return spec, fault.New(fault.WrongState,
			"%s has been revoked, so it would never run the job; enrol the host again", a.GetName())
	}
	return spec.For([]byte(req.GetArgsJson())), nil
}
