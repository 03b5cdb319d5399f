// Package query asks many servers one SQL statement, as one transient job each, and
// merges their answers into one stream. Every server that was chosen is accounted
// for: its answer is whole, or the stream says why not. A caller who reads slowly
// holds bounded memory, and keeps no server waiting.
//
// This package is not a public API, and carries no promise.
package query

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Fleet is the part of fleet.Directory that finds servers.
type Fleet interface {
	Resolve(ctx context.Context, c fleet.Caller, name string) (*recordv1.Agent, error)
	Named(ctx context.Context, c fleet.Caller, entries []string) ([]*recordv1.Agent, error)
	EachMatch(ctx context.Context, c fleet.Caller, matching string, fn func(*apiv1.Agent) error) error
}

// Jobs is the part of engine.Service that runs transient jobs.
type Jobs interface {
	AuditRead(ctx context.Context, p access.Principal, details map[string]string) error
	RunAndWait(ctx context.Context, p access.Principal, req *apiv1.EnqueueJobRequest, output func(*apiv1.OutputChunk) error) (*apiv1.Job, error)
}

// Config is what a Service needs.
type Config struct {
	Fleet Fleet
	Jobs  Jobs
	// Charge counts one job against the tenant's enqueue rate. It returns the principal with
	// which to enqueue that job, so that the job is not counted twice.
	Charge func(access.Principal) (access.Principal, error)
}

// Service is safe for concurrent use.
type Service struct {
	Config
	usage usage
	// maxRows and mostBytes limit all the answers to one query together.
	maxRows, maxBytes int
}

// New returns a Service.
func New(c Config) *Service {
	return &Service{Config: c, usage: newUsage(), maxRows: FanOutRows, maxBytes: FanOutBytes}
}

// Query sends the parts of the answer, as QueryService describes them. A refusal of
// the whole request comes before the first part.
func (s *Service) Query(
	ctx context.Context, p access.Principal, req *apiv1.QueryRequest, send func(*apiv1.QueryResponse) error,
) error {
	job, err := jobOf(p, req)
	if err != nil {
		return err
	}
	if err := s.usage.queries.Take(p.Holder(), 1); err != nil {
		return err
	}
	defer s.usage.queries.Release(p.Holder(), 1)
	targets, err := s.selectTargets(ctx, p, req)
	if err != nil {
		return err
	}
	// If the rate does not allow the first job, the query is refused. The other jobs wait for the rate.
	paid, err := s.Charge(p)
	if err != nil {
		return err
	}
	if err := s.Jobs.AuditRead(ctx, p, auditDetails(req, job, targets)); err != nil {
		return err
	}
	if err := send(&apiv1.QueryResponse{Part: &apiv1.QueryResponse_Targets{Targets: uint32(len(targets))}}); err != nil {
		return err
	}
	return (&run{Service: s, by: p, job: job, send: send}).fanOut(ctx, targets, paid)
}

// ServerID finds a server that the caller may query.
func (s *Service) ServerID(ctx context.Context, p access.Principal, name string) (string, error) {
	if err := p.MayOrder(commandspec.Query); err != nil {
		return "", err
	}
	t, err := s.resolve(ctx, p, name)
	return t.serverID, err
}

// jobOf checks a request as each of its jobs will be checked, so that a mistake is
// one refusal and not one for each server.
func jobOf(p access.Principal, req *apiv1.QueryRequest) (*apiv1.EnqueueJobRequest, error) {
	args, err := json.Marshal(commandspec.QueryArgs{SQL: req.GetSql()})
	if err != nil {
		return nil, err
	}
	spec := commandspec.MustBuiltin(commandspec.Query)
	if err := spec.Check(args); err != nil {
		return nil, err
	}
	if err := p.MayOrderWith(spec.Type, string(args)); err != nil {
		return nil, err
	}
	timeout := cmp.Or(time.Duration(req.GetTimeoutSec())*time.Second, FanOutDefaultTimeout)
	if timeout > wirelimit.FanOutTimeout {
		return nil, fault.Field("timeout_sec", "is %s, and the limit is %s", timeout, wirelimit.FanOutTimeout)
	}
	if size := len(req.GetIdempotencyKey()); size > engine.IdempotencyKeyBytes {
		return nil, fault.Field("idempotency_key", "has %d bytes, and the limit is %d; use a hash of it",
			size, engine.IdempotencyKeyBytes)
	}
	job := &apiv1.EnqueueJobRequest{Type: spec.Type, ArgsJson: string(args), TimeoutSec: int32(timeout / time.Second)}
	// Each server's job has the query's key, so a repeat finds the job and reads its output again. A statement
	// that only reads is safe to repeat, and is answered afresh.
	if !spec.For(args).ReadOnly {
		job.IdempotencyKey = req.GetIdempotencyKey()
	}
	return job, nil
}

// auditDetails describes a request for the audit log. Of a long statement the log keeps the start and
// the hash. Of a statement that reaches a shell or a file it keeps only the hash, as for SHELL itself,
// because the text may hold a secret. Each job's order has the whole text.
func auditDetails(req *apiv1.QueryRequest, job *apiv1.EnqueueJobRequest, targets []target) map[string]string {
	details := map[string]string{"type": commandspec.Query, "sql": req.GetSql(), "targets": strconv.Itoa(len(targets))}
	sql := req.GetSql()
	if len(commandspec.MustBuiltin(commandspec.Query).For([]byte(job.GetArgsJson())).Uses) > 0 {
		delete(details, "sql")
	} else if len(sql) > wirelimit.MessageBytes {
		details["sql"] = strings.ToValidUTF8(sql[:wirelimit.MessageBytes], "")
	}
	if details["sql"] != sql {
		details["sql_sha256"] = fmt.Sprintf("%x", sha256.Sum256([]byte(sql)))
	}
	switch {
	case req.GetAll():
		details["all"] = "true"
	case req.GetServerId() != "":
		details["server_id"] = targets[0].serverID
	case len(req.GetServers()) > 0:
		servers := strings.Join(req.GetServers(), ",")
		details["servers"] = strings.ToValidUTF8(servers[:min(len(servers), wirelimit.MessageBytes)], "")
	default:
		details["selector"] = req.GetSelector()
	}
	return details
}
