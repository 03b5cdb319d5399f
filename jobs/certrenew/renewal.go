// Package certrenew keeps the certificates that were issued with auto_renew fresh,
// by enqueueing ordinary jobs.
//
// It stores nothing. A job's idempotency key is derived from the certificate's serial and a slot
// of time. So each slot has one attempt, however many gateways check, and however often.
//
// This package is not a public API, and carries no promise.
package certrenew

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/fleet"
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
	Logger   *slog.Logger
}

// Service renews certificates while Run runs.
type Service struct{ Config }

// New returns a Service.
func New(c Config) *Service {
	c.Interval = cmp.Or(max(c.Interval, 0), DefaultInterval)
	if c.Logger == nil {
		c.Logger = slog.New(slog.DiscardHandler)
	}
	return &Service{c}
}

// Run checks the certificates in this gateway's partitions once in each interval, until ctx ends.
func (s *Service) Run(ctx context.Context) error {
	return s.Cluster.RunWorker(ctx, cluster.Worker{Name: "certificate-renewal", Interval: s.Interval, Round: s.round})
}

func (s *Service) round(ctx context.Context, l *cluster.Lease) error {
	return s.Fleet.Each(ctx, l.Partition, func(agent *apiv1.Agent) error {
		if !agent.GetConnected() {
			return nil
		}
		for _, cert := range agent.GetCertificates() {
			// An agent can report a certificate that can never be renewed. That must not fail the round.
			if err := s.renew(ctx, agent, cert, time.Now()); err != nil && ctx.Err() == nil {
				s.Logger.Warn("cannot enqueue a certificate's renewal",
					"server_id", agent.GetServerId(), "certificate", cert.GetName(), "error", err)
			}
		}
		return ctx.Err()
	})
}

// slot returns the number of the present slot, and how long a slot lasts. The first slot begins when two
// thirds of the certificate's life have passed.
func slot(cert *agentv1.SiteCertificate, now time.Time) (number int64, length time.Duration, due bool) {
	from := cert.GetNotBefore().AsTime()
	life := cert.GetNotAfter().AsTime().Sub(from)
	late := now.Sub(from.Add(life / 3 * 2))
	length = max(life/slotsPerLife, shortestSlot)
	return int64(late / length), length, cert.GetAutoRenew() && life > 0 && late >= 0
}

func (s *Service) renew(ctx context.Context, agent *apiv1.Agent, cert *agentv1.SiteCertificate, now time.Time) error {
	number, length, due := slot(cert, now)
	if !due {
		return nil
	}
	renewer := access.ServicePrincipal(agent.GetTenantId(), "renewal", commandspec.SSLIssue, commandspec.SSLApply)
	owner := &apiv1.JobOwner{Kind: apiv1.JobOwnerKind_JOB_OWNER_KIND_RENEWAL, Id: cert.GetName()}
	// enqueue returns the slot's job of a type for a domain, whether or not it is new.
	enqueue := func(req *apiv1.EnqueueJobRequest, domain string) (*apiv1.Job, error) {
		sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %q", cert.GetName(), cert.GetSerial(), domain))
		req.ServerId = agent.GetServerId()
		req.IdempotencyKey = fmt.Sprintf("auto_renew/%s/%x/%d", req.GetType(), sum[:16], number)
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
			return job, nil
		}
		return s.Jobs.EnqueueOwned(ctx, renewer, owner, req)
	}

	args, err := json.Marshal(struct {
		Domains []string `json:"domains"`
		Renew   string   `json:"renew"`
	}{cert.GetDomains(), cert.GetName()})
	if err != nil {
		return err
	}
	issue, err := enqueue(&apiv1.EnqueueJobRequest{
		Type: commandspec.SSLIssue, ArgsJson: string(args), TimeoutSec: int32(issueTimeout / time.Second),
	}, "")
	if err != nil || !jobs.Open(issue.GetState()) && issue.GetState() != lifecycle.Succeeded {
		return err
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
	return errors.Join(failures...)
}
