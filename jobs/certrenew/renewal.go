// Package certrenew keeps the certificates that were issued with auto_renew fresh,
// by enqueueing ordinary jobs.
//
// A failed attempt starts a problem on the server, which the fleet clears when the certificate is
// replaced. Nothing else is stored. A job's idempotency key is derived from the certificate's serial
// and a slot of time. So each slot has one attempt, however many gateways check, and however often.
//
// The engine refuses a caller who uses a key of this form. v0.1.0 did not, and an agent remembers a
// key for 30 days. So the key is also a MAC, which no caller can have worked out in advance.
// A rotation of the store secret changes the MAC, and so gives the present slot one more attempt.
//
// This package is not a public API, and carries no promise.
package certrenew

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/metric/noop"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/jobs"
	"github.com/yakgate/yakgate/jobs/engine"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

const (
	// DefaultInterval is how often certificates are checked.
	DefaultInterval = time.Minute

	// slotsPerLife gives a certificate 60 attempts before it expires. That is one in 12 hours
	// for a certificate that lasts 90 days.
	slotsPerLife = 180
	// shortestSlot limits the attempts, because the CA counts failures against the account.
	shortestSlot = time.Minute
	// issueTimeout leaves time for DNS records to propagate.
	issueTimeout = 15 * time.Minute
)

// Config is what a Service needs. Fleet, Cluster and Jobs are required.
type Config struct {
	Fleet    *fleet.Directory
	Cluster  *cluster.Cluster
	Jobs     *engine.Service
	Interval time.Duration
	Meter    metric.Meter
	Logger   *slog.Logger
}

// Service renews certificates while Run runs.
type Service struct {
	Config
	failures metric.Int64Counter
	// reported holds, for each partition, the attempts that had failed at its last round.
	reported [store.Partitions]map[attempt]bool
}

// attempt is one slot of one certificate.
type attempt struct {
	serverID, certificate string
	slot                  int64
}

// New returns a Service.
func New(c Config) *Service {
	c.Interval = cmp.Or(max(c.Interval, 0), DefaultInterval)
	if c.Logger == nil {
		c.Logger = slog.New(slog.DiscardHandler)
	}
	if c.Meter == nil {
		c.Meter = noop.Meter{}
	}
	return &Service{Config: c}
}

// Run checks the certificates in this gateway's partitions once in each interval, until ctx ends.
func (s *Service) Run(ctx context.Context) (err error) {
	s.failures, err = s.Meter.Int64Counter("yakgate.renewals.failed",
		metric.WithDescription("Attempts to renew a site's certificate that failed."))
	if err != nil {
		return err
	}
	s.failures.Add(ctx, 0) // Prometheus sees no increase in a series that starts at 1
	return s.Cluster.RunWorker(ctx, cluster.Worker{Name: "certificate-renewal", Interval: s.Interval, Round: s.round})
}

// round renews the certificates that are due. It logs and counts each failed attempt once.
func (s *Service) round(ctx context.Context, l *cluster.Lease) error {
	reported, failed := s.reported[l.Partition], map[attempt]bool{}
	s.reported[l.Partition] = failed
	return s.Fleet.Each(ctx, l.Partition, func(agent *apiv1.Agent) error {
		if !agent.GetConnected() {
			return nil
		}
		note := func(cert *agentv1.SiteCertificate, number int64, err error) {
			if err == nil || ctx.Err() != nil {
				return
			}
			s.startProblem(ctx, agent, cert, err)
			this := attempt{agent.GetServerId(), cert.GetName(), number}
			failed[this] = true
			if !reported[this] {
				s.failures.Add(ctx, 1)
				s.Logger.Warn("a certificate's renewal failed, and will be tried again", "server_id", this.serverID,
					"certificate", this.certificate, "not_after", cert.GetNotAfter().AsTime(), "error", err)
			}
		}
		var inProgress int
		for _, cert := range agent.GetCertificates() {
			if inProgress == OpenRenewals {
				break
			}
			// An agent can report a certificate that can never be renewed. That must not fail the round.
			now := time.Now()
			open, err := s.renew(ctx, agent, cert, now)
			if open {
				inProgress++
			}
			number, length, due := slot(cert, now)
			if !due {
				continue
			}
			note(cert, number, err)
			// A job can end after the last round of its slot, and a short slot has only the round that enqueues it.
			for back := range min(1+int64(s.Interval/length), EarlierSlots, number) {
				note(cert, number-1-back, s.failureIn(ctx, agent, cert, number-1-back))
			}
		}
		return ctx.Err()
	})
}

// reportedDue returns the time at which the agent says that the certificate is due, which follows the CA's renewal
// information. An older agent reports none, and nor does one whose CA suggests none.
func reportedDue(cert *agentv1.SiteCertificate) (at time.Time, ok bool) {
	at = cert.GetRenewAt().AsTime()
	return at, cert.GetRenewAt().IsValid() && at.Before(cert.GetNotAfter().AsTime())
}

// slot returns the number of the present slot, and how long a slot lasts. The first slot begins at the time
// that the agent reports, or else when two thirds of the certificate's life have passed.
func slot(cert *agentv1.SiteCertificate, now time.Time) (number int64, length time.Duration, due bool) {
	from := cert.GetNotBefore().AsTime()
	life := cert.GetNotAfter().AsTime().Sub(from)
	first, reported := reportedDue(cert)
	if !reported {
		first = from.Add(life / 3 * 2)
	}
	late := now.Sub(first)
	length = max(life/slotsPerLife, shortestSlot)
	return int64(late / length), length, cert.GetAutoRenew() && life > 0 && late >= 0
}

// failureOf returns an error if a job has ended without success.
func failureOf(job *apiv1.Job) error {
	if jobs.Open(job.GetState()) || job.GetState() == lifecycle.Succeeded {
		return nil
	}
	if job.GetState() == lifecycle.Cancelled {
		return cancelledJobError{failedJobError{job}}
	}
	return failedJobError{job}
}

func renewerOf(agent *apiv1.Agent) access.Principal {
	return access.ServicePrincipal(agent.GetTenantId(), "renewal", commandspec.SSLIssue, commandspec.SSLApply)
}

// jobKey returns the idempotency key of a slot's job. The domain is empty for SSL_ISSUE.
func (s *Service) jobKey(cert *agentv1.SiteCertificate, number int64, jobType, domain string) string {
	text := fmt.Appendf(nil, "%q %q %q %d", cert.GetName(), cert.GetSerial(), domain, number)
	if first, ok := reportedDue(cert); ok {
		// When the CA moves its window, the slots are numbered from 0 again.
		text = fmt.Appendf(text, " %d", first.Unix())
	}
	sum := s.Jobs.Keys.MAC("renewal", text)
	return fmt.Sprintf("auto_renew/%s/%x/%d", jobType, sum[:16], number)
}

// failureIn returns the error of a slot's first job that has failed, if any.
func (s *Service) failureIn(ctx context.Context, agent *apiv1.Agent, cert *agentv1.SiteCertificate, number int64) error {
	id := func(jobType, domain string) string {
		return jobs.ID(agent.GetTenantId(), agent.GetServerId(), s.jobKey(cert, number, jobType, domain))
	}
	ids := []string{id(commandspec.SSLIssue, "")}
	for _, site := range agent.GetSites() {
		if site.GetCertificate() == cert.GetName() {
			ids = append(ids, id(commandspec.SSLApply, site.GetDomain()))
		}
	}
	records, _ := s.Jobs.Records(ctx, ids) // renew reports a store that cannot be read.
	for _, record := range records {
		if job := record.GetJob(); job != nil && failureOf(job) != nil {
			return failureOf(job)
		}
	}
	return nil
}

// renew enqueues the jobs of a certificate's present slot, and reports whether any of them is open. It fails if one
// cannot be enqueued, or has failed.
func (s *Service) renew(ctx context.Context, agent *apiv1.Agent, cert *agentv1.SiteCertificate, now time.Time) (open bool, err error) {
	number, length, due := slot(cert, now)
	if !due {
		return false, nil
	}
	renewer := renewerOf(agent)
	owner := &apiv1.JobOwner{Kind: apiv1.JobOwnerKind_JOB_OWNER_KIND_RENEWAL, Id: cert.GetName()}
	// enqueue returns the slot's job of a type for a domain, whether or not it is new. A job that
	// has failed comes with an error.
	enqueue := func(req *apiv1.EnqueueJobRequest, domain string) (*apiv1.Job, error) {
		req.ServerId = agent.GetServerId()
		req.IdempotencyKey = s.jobKey(cert, number, req.GetType(), domain)
		req.ExpiresSec = int32(max(min(length, engine.DefaultExpiry, s.Jobs.JobRetention)/time.Second, 1))
		req.Metadata = map[string]string{
			"reason": "auto_renew", "certificate": cert.GetName(), "serial": cert.GetSerial(),
			"not_after": cert.GetNotAfter().AsTime().Format(time.RFC3339), "asked_by_job": cert.GetIssuedByJob(),
		}
		// Every round of a slot comes here, and a read costs less than the commit that confirms a repeat.
		known, err := s.Jobs.Records(ctx, []string{jobs.ID(renewer.TenantID, req.ServerId, req.IdempotencyKey)})
		if err != nil {
			return nil, err
		}
		if job := known[0].GetJob(); job != nil {
			open = open || jobs.Open(job.GetState())
			return job, failureOf(job)
		}
		job, err := s.Jobs.EnqueueOwned(ctx, renewer, owner, req)
		open = open || err == nil
		return job, err
	}

	args, err := json.Marshal(struct {
		Domains []string `json:"domains"`
		Renew   string   `json:"renew"`
	}{cert.GetDomains(), cert.GetName()})
	if err != nil {
		return false, err
	}
	issue, err := enqueue(&apiv1.EnqueueJobRequest{
		Type: commandspec.SSLIssue, ArgsJson: string(args), TimeoutSec: int32(issueTimeout / time.Second),
	}, "")
	if err != nil {
		return false, err
	}
	var failures []error
	for _, site := range agent.GetSites() {
		if site.GetCertificate() != cert.GetName() {
			continue
		}
		args, err := json.Marshal(map[string]string{"domain": site.GetDomain(), "artifact": cert.GetName()})
		if err == nil {
			apply := &apiv1.EnqueueJobRequest{Type: commandspec.SSLApply, ArgsJson: string(args), After: issue.GetId()}
			_, err = enqueue(apply, site.GetDomain())
		}
		failures = append(failures, err)
	}
	return open, errors.Join(failures...)
}
