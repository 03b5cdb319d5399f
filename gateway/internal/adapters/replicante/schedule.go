package replicante

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

const (
	// keyPrefix and an action's ID are its job's idempotency key.
	keyPrefix = "replicante:"
	// lane is the default lane of commands that change a host. It is named so that a ping, too, runs in order with
	// them.
	lane = "default"
)

// The metadata of an action's job. A list of jobs uses the index of the key that sorts first, and that must be
// serverKey.
const (
	serverKey    = "replicante.server"
	datastoreKey = "replicante.store"
	kindKey      = "replicante.kind"
)

// origin is what the caller said of an action. It is stored with the job.
type origin struct {
	Args      json.RawMessage   `json:"args"`
	CreatedTS time.Time         `json:"created_ts"`
	Headers   map[string]string `json:"headers"`
	ID        string            `json:"id"`
	Kind      string            `json:"kind"`
	Requester string            `json:"requester"`
}

// parseSchedule reads the body of a request to schedule. As in Replicante's agents, any field may be missing or null,
// and an unknown one is ignored.
func parseSchedule(body []byte, now time.Time) (origin, error) {
	var given struct {
		ActionID  *string         `json:"action_id"`
		Args      json.RawMessage `json:"args"`
		CreatedTS *string         `json:"created_ts"`
		Requester *string         `json:"requester"`
	}
	// This refuses repeated keys and deep nesting. Its result is not used, because it has 1 in place of 1.0.
	if _, err := commandspec.Canonical(body); err != nil {
		return origin{}, fault.New(fault.InvalidArgs, "the body: %s", strings.TrimPrefix(err.Error(), "args: "))
	}
	body = bytes.TrimSpace(bytes.TrimPrefix(body, []byte("\uFEFF")))
	if err := json.Unmarshal(body, &given); err != nil && len(body) > 0 {
		if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok && wrong.Field != "" {
			return origin{}, fault.Field(wrong.Field, "must be a string or null")
		}
		return origin{}, fault.New(fault.InvalidArgs, "the body must be a JSON object, such as {}")
	}
	args, err := marshal(given.Args) // This drops white space, and gives null for no args.
	if err != nil {
		return origin{}, err
	}
	o := origin{Args: args, CreatedTS: now.UTC(), ID: uuid.NewString(), Requester: "AGENT_API"}
	if given.ActionID != nil {
		id, err := uuid.Parse(*given.ActionID)
		if err != nil {
			return origin{}, fault.Field("action_id", "%.80q is not a UUID", *given.ActionID)
		}
		o.ID = id.String()
	}
	if given.CreatedTS != nil {
		at, err := time.Parse(time.RFC3339, strings.Replace(strings.ToUpper(*given.CreatedTS), " ", "T", 1))
		o.CreatedTS = at.UTC()
		if err != nil || o.CreatedTS.Year() < 0 || o.CreatedTS.Year() > 9999 {
			return origin{}, fault.Field("created_ts", "%.80q is not an RFC 3339 time, such as 2030-01-31T12:00:00Z", *given.CreatedTS)
		}
	}
	if given.Requester != nil {
		known := []string{"AGENT_API", "CORE_API", "CORE_PLAYBOOK", "CORE_DECLARATIVE"}
		o.Requester = *given.Requester
		if !slices.Contains(known, o.Requester) {
			return origin{}, fault.Field("requester", "%.80q is not one of %s", o.Requester, strings.Join(known, ", "))
		}
	}
	return o, nil
}

// marshal is json.Marshal without its escapes for HTML, which would change the text of an action's args.
func marshal(value any) ([]byte, error) {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	err := encoder.Encode(value)
	return bytes.TrimSuffix(text.Bytes(), []byte("\n")), err
}

func (c *call) schedule(ctx context.Context) (any, error) {
	body, err := io.ReadAll(c.request.Body)
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return nil, refuse(http.StatusRequestEntityTooLarge, invalidArgs,
			fault.New(fault.LimitExceeded, "the body is larger than %d bytes; pass less in args", ReplicanteRequestBytes))
	}
	if err != nil {
		return nil, fault.New(fault.InvalidArgs, "the body did not arrive: %w", err)
	}
	k, err := c.findKind(c.rest)
	if err != nil {
		return nil, err
	}
	o, err := parseSchedule(body, time.Now())
	if err != nil {
		return nil, err
	}
	o.Kind = k.Kind
	o.Headers = keptHeaders(c.request.Header, c.apiKey)
	req, err := c.jobFor(k, o)
	if err != nil {
		return nil, err
	}
	kept, err := marshal(o)
	if err != nil {
		return nil, err
	}
	err = c.Jobs.EnqueueNew(ctx, c.by, req, kept)
	if fault.Is(err, fault.Conflict) {
		return nil, refuse(http.StatusConflict, actionAlreadyExists,
			fault.New(fault.Conflict, "there is an action %s already; actions/info shows it", o.ID))
	}
	return map[string]string{"id": o.ID}, err
}

func (c *call) jobFor(k kind, o origin) (*apiv1.EnqueueJobRequest, error) {
	args, err := k.args(o)
	if err != nil {
		return nil, err
	}
	text, err := json.Marshal(args)
	metadata := map[string]string{serverKey: c.agent.GetServerId(), kindKey: k.Kind}
	if d, err := c.datastore(); err == nil {
		metadata[datastoreKey] = d.GetName()
	}
	return &apiv1.EnqueueJobRequest{
		ServerId: c.agent.GetServerId(), Type: k.command, ArgsJson: string(text), IdempotencyKey: keyPrefix + o.ID,
		Lane: lane, TimeoutSec: int32(ReplicanteAction / time.Second), Metadata: metadata,
	}, err
}
