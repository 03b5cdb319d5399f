package engine

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// metrics has no label that grows with the fleet.
type metrics struct {
	enqueued, ended, refusals metric.Int64Counter
	phases                    metric.Float64Histogram
	// The phases: until the first attempt, from the last attempt until the start,
	// and from there to the result.
	queue, start, run metric.MeasurementOption
	states            map[apiv1.JobState]metric.MeasurementOption
}

func label(key, value string) metric.MeasurementOption {
	return metric.WithAttributeSet(attribute.NewSet(attribute.String(key, value)))
}

func (s *Service) newMetrics() (*metrics, error) {
	m := &metrics{queue: label("phase", "queue"), start: label("phase", "start"), run: label("phase", "run")}
	m.states = map[apiv1.JobState]metric.MeasurementOption{}
	var errs [8]error
	m.enqueued, errs[0] = s.Meter.Int64Counter("yakgate.jobs.enqueued", metric.WithDescription("Jobs accepted, without repeats."))
	m.ended, errs[1] = s.Meter.Int64Counter("yakgate.jobs.ended", metric.WithDescription("Jobs that ended or became unknown, by state."))
	m.refusals, errs[2] = s.Meter.Int64Counter("yakgate.jobs.refusals", metric.WithDescription("Jobs refused, by code and by who refused."))
	m.phases, errs[3] = s.Meter.Float64Histogram("yakgate.job.phase", metric.WithUnit("s"), metric.WithDescription("Time that jobs spend in each phase."),
		metric.WithExplicitBucketBoundaries(.001, .005, .025, .1, .5, 2.5, 10, 60, 300, 1800, 7200, 86400))
	// Prometheus sees no increase in a series that begins at 1.
	for state := range apiv1.JobState_name {
		if state := apiv1.JobState(state); errs[1] == nil && state != 0 && !lifecycle.Open(state) {
			m.states[state] = label("state", lifecycle.Word(state))
			m.ended.Add(context.Background(), 0, m.states[state])
		}
	}
	var depth, active metric.Int64ObservableGauge
	var age metric.Float64ObservableGauge
	depth, errs[4] = s.Meter.Int64ObservableGauge("yakgate.queue.depth", metric.WithDescription("Queued jobs, in the partitions that this gateway owns."))
	active, errs[5] = s.Meter.Int64ObservableGauge("yakgate.jobs.active", metric.WithDescription("Jobs that are with an agent, in the partitions that this gateway owns."))
	age, errs[6] = s.Meter.Float64ObservableGauge("yakgate.queue.age", metric.WithUnit("s"), metric.WithDescription("How long the oldest queued job has waited."))
	_, errs[7] = s.Meter.RegisterCallback(func(ctx context.Context, o metric.Observer) error {
		// While the store is away the gauges are missing, not zero.
		if c, err := s.countQueues(ctx); err == nil {
			o.ObserveInt64(depth, c.waiting)
			o.ObserveInt64(active, c.active)
			o.ObserveFloat64(age, c.oldest.Seconds())
		}
		return nil
	}, depth, active, age)
	return m, errors.Join(errs[:]...)
}

type queueCount struct {
	waiting, active int64
	oldest          time.Duration
}

func (s *Service) countQueues(ctx context.Context) (c queueCount, _ error) {
	for p := range store.Partition(store.Partitions) {
		if !s.Cluster.Owns(p) {
			continue
		}
		for r, err := range store.All(ctx, s.Store, p, store.Range{Prefix: queuePrefix, Limit: paging.PageSize}) {
			q := new(recordv1.Queue)
			if err == nil {
				err = store.Decode(r, q)
			}
			if err != nil {
				return c, err
			}
			for _, lane := range q.GetLanes() {
				c.waiting, c.active = c.waiting+int64(lane.GetWaiting()), c.active+int64(len(lane.GetActive()))
				if lane.GetWaiting() > 0 {
					c.oldest = max(c.oldest, time.Since(time.Unix(0, int64(lane.GetHead()))))
				}
			}
		}
	}
	return c, s.Cluster.StoreErr()
}

func (m *metrics) refused(err error, by string) {
	code := fault.From(err).Code
	if code.Descriptor().Values().ByNumber(code.Number()) == nil {
		code = fault.Internal // an agent's invention must not make a new series
	}
	m.refusals.Add(context.Background(), 1, metric.WithAttributes(attribute.String("code", code.String()), attribute.String("by", by)))
}

// observe counts, traces and logs what a commit did to a job.
func (t *txn) observe(e *entry) {
	ctx, m, job := context.Background(), t.metrics, e.GetJob()
	for _, step := range e.passed {
		t.traceWait(e, step)
		switch {
		case e.GetTransient(): // its reader is told, and a typo in a query should raise no alarm
		case step.Type == audit.JobEnqueued:
			m.enqueued.Add(ctx, 1)
		case step.Type == audit.JobDispatched && step.Details["attempt"] == "1":
			m.phases.Record(ctx, t.now.Sub(job.GetCreatedAt().AsTime()).Seconds(), m.queue)
		case step.Type == audit.JobStarted:
			m.phases.Record(ctx, t.now.Sub(lastAttempt(e.Job)).Seconds(), m.start)
		case step.Type == audit.CommandAck && step.Details["code"] != "":
			m.refused(fault.FromProto(job.GetError()), "agent")
		case step.Type == audit.CommandResult || step.Type == audit.CommandError:
			m.phases.Record(ctx, t.now.Sub(job.GetStartedAt().AsTime()).Seconds(), m.run)
		}
	}
	if !e.ended {
		return
	}
	if !e.GetTransient() {
		m.ended.Add(ctx, 1, m.states[e.state()])
	}
	level := slog.LevelInfo
	switch {
	case e.state() == lifecycle.Succeeded || e.GetTransient():
		level = slog.LevelDebug // the audit log or the reader has them, and there may be thousands a second
	case e.state() == lifecycle.Unknown:
		level = slog.LevelWarn
	}
	if t.Logger.Enabled(ctx, level) {
		t.Logger.Log(ctx, level, "job "+lifecycle.Word(e.state()), "job_id", e.id, "type", job.GetType(),
			"server_id", job.GetServerId(), "trace_id", job.GetTraceId(), "code", job.GetError().GetCode().String())
	}
}

func lastAttempt(record *recordv1.Job) time.Time {
	at := record.GetJob().GetCreatedAt()
	for _, entry := range record.GetTimeline() {
		if entry.GetEvent() == audit.JobDispatched {
			at = entry.GetTime()
		}
	}
	return at.AsTime()
}
