package engine

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/base/telemetry"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// tracerName is the released name of the instrumentation scope. It is not this package's path.
const tracerName = "github.com/yakgate/yakgate/internal/jobs"

// observer turns what happens to jobs into metrics, spans and log lines. No metric has a label
// whose values grow with the fleet.
type observer struct {
	logger  *slog.Logger
	tracing *telemetry.Tracing
	tracer  trace.Tracer

	enqueued, ended, refusals metric.Int64Counter
	dropped, contradicted     metric.Int64Counter
	phases                    metric.Float64Histogram
	stateLabels               map[apiv1.JobState]metric.MeasurementOption
}

// The labels of a job's phases.
var (
	queuePhase = label("phase", "queue") // from the enqueue to the first attempt
	startPhase = label("phase", "start") // from the last attempt to the start
	runPhase   = label("phase", "run")   // from the start to the result
)

func label(key, value string) metric.MeasurementOption {
	return metric.WithAttributeSet(attribute.NewSet(attribute.String(key, value)))
}

func newObserver(c Config) (*observer, error) {
	o := &observer{
		logger: c.Logger, tracing: c.Tracing, tracer: c.Tracing.Provider().Tracer(tracerName),
		stateLabels: map[apiv1.JobState]metric.MeasurementOption{},
	}
	var errs [6]error
	o.enqueued, errs[0] = c.Meter.Int64Counter("yakgate.jobs.enqueued",
		metric.WithDescription("Jobs accepted, without repeats."))
	o.ended, errs[1] = c.Meter.Int64Counter("yakgate.jobs.ended",
		metric.WithDescription("Jobs that ended or became unknown, by state."))
	o.refusals, errs[2] = c.Meter.Int64Counter("yakgate.jobs.refusals",
		metric.WithDescription("Jobs refused, by code and by who refused."))
	o.phases, errs[3] = c.Meter.Float64Histogram("yakgate.job.phase", metric.WithUnit("s"),
		metric.WithDescription("Time that jobs spend in each phase."),
		metric.WithExplicitBucketBoundaries(.001, .005, .025, .1, .5, 2.5, 10, 60, 300, 1800, 7200, 86400))
	o.dropped, errs[4] = c.Meter.Int64Counter("yakgate.jobs.dropped",
		metric.WithDescription("Unknown or contradicted jobs that were dropped because nobody settled them."))
	o.contradicted, errs[5] = c.Meter.Int64Counter("yakgate.jobs.contradicted",
		metric.WithDescription("Jobs whose agent reported another outcome than an operator's verdict."))
	if err := errors.Join(errs[:]...); err != nil {
		return nil, err
	}
	// Each series starts at 0, because Prometheus sees no increase in a series that starts at 1.
	o.dropped.Add(context.Background(), 0)
	o.contradicted.Add(context.Background(), 0)
	for number := range apiv1.JobState_name {
		if state := apiv1.JobState(number); jobs.Ended(state) {
			o.stateLabels[state] = label("state", lifecycle.Word(state))
			o.ended.Add(context.Background(), 0, o.stateLabels[state])
		}
	}
	return o, registerQueueGauges(c)
}

func registerQueueGauges(c Config) error {
	depth, depthErr := c.Meter.Int64ObservableGauge("yakgate.queue.depth",
		metric.WithDescription("Queued jobs, in the partitions that this gateway owns."))
	active, activeErr := c.Meter.Int64ObservableGauge("yakgate.jobs.active",
		metric.WithDescription("Jobs that are with an agent, in the partitions that this gateway owns."))
	age, ageErr := c.Meter.Float64ObservableGauge("yakgate.queue.age", metric.WithUnit("s"),
		metric.WithDescription("How long the oldest queued job has waited."))
	_, err := c.Meter.RegisterCallback(func(ctx context.Context, o metric.Observer) error {
		// While the store is unreachable the gauges are missing, not zero.
		count, err := countQueues(ctx, c.Store, c.Cluster.Owned())
		if err == nil && c.Cluster.StoreErr() == nil {
			o.ObserveInt64(depth, count.waiting)
			o.ObserveInt64(active, count.active)
			o.ObserveFloat64(age, count.oldest.Seconds())
		}
		return nil
	}, depth, active, age)
	return errors.Join(depthErr, activeErr, ageErr, err)
}

type queueCount struct {
	waiting, active int64
	oldest          time.Duration
}

func countQueues(ctx context.Context, s store.Store, partitions []store.Partition) (queueCount, error) {
	var c queueCount
	for _, p := range partitions {
		for stored, err := range byServer(store.All(ctx, s, p, store.Range{Prefix: queuePrefix, Limit: paging.PageSize})) {
			if err != nil {
				return c, err
			}
			lanes, err := decodeLanes(stored.queue, stored.tail)
			if err != nil {
				return c, err
			}
			for _, lane := range lanes.GetLanes() {
				c.waiting += int64(lane.GetWaiting())
				c.active += int64(len(lane.GetActive()))
				if lane.GetWaiting() > 0 {
					c.oldest = max(c.oldest, time.Since(time.Unix(0, int64(lane.GetHead()))))
				}
			}
		}
	}
	return c, nil
}

func (o *observer) refused(err error, by string) {
	code := fault.From(err).Code
	if code.Descriptor().Values().ByNumber(code.Number()) == nil {
		code = fault.Internal // a code that an agent made up must not make a new series
	}
	labels := metric.WithAttributes(attribute.String("code", code.String()), attribute.String("by", by))
	o.refusals.Add(context.Background(), 1, labels)
}

// committed counts, traces and logs what a commit did to a job.
func (o *observer) committed(e *entry, now time.Time) {
	ctx, job := context.Background(), e.GetJob()
	for _, event := range e.events {
		o.traceWait(e.Job, event, now)
		switch {
		case e.GetTransient(): // its caller gets the error, and a typo in a query should raise no alarm
		case event.Type == audit.JobEnqueued:
			o.enqueued.Add(ctx, 1)
		case isFirstAttempt(event):
			o.phases.Record(ctx, now.Sub(job.GetCreatedAt().AsTime()).Seconds(), queuePhase)
		case event.Type == audit.JobStarted:
			o.phases.Record(ctx, now.Sub(lastAttempt(e.Job)).Seconds(), startPhase)
		case event.Type == audit.JobContradicted:
			o.contradicted.Add(ctx, 1)
			o.logger.Warn("an agent has contradicted an operator's verdict", "job_id", e.id, "type", job.GetType(),
				"server_id", job.GetServerId(), "trace_id", job.GetTraceId(),
				"verdict", lifecycle.Word(event.State), "reported", lifecycle.Word(job.GetReportedState()))
		case event.Type == audit.CommandAck && event.Details["code"] != "" && job.GetResolvedBy() == "":
			o.refused(fault.FromProto(job.GetError()), "agent")
		case event.Type == audit.CommandResult || event.Type == audit.CommandError:
			o.phases.Record(ctx, now.Sub(job.GetStartedAt().AsTime()).Seconds(), runPhase)
		}
	}
	if !e.ended {
		return
	}
	if !e.GetTransient() {
		o.ended.Add(ctx, 1, o.stateLabels[e.state()])
	}
	level := slog.LevelInfo
	switch {
	case e.state() == lifecycle.Succeeded || e.GetTransient():
		level = slog.LevelDebug // there may be thousands a second, and the audit log or the caller has them
	case e.state() == lifecycle.Unknown:
		level = slog.LevelWarn
	}
	if o.logger.Enabled(ctx, level) {
		o.logger.Log(ctx, level, "job "+lifecycle.Word(e.state()), "job_id", e.id, "type", job.GetType(),
			"server_id", job.GetServerId(), "trace_id", job.GetTraceId(), "code", job.GetError().GetCode().String())
	}
}

// droppedUnknown counts and logs an unknown or contradicted job that has been deleted.
func (o *observer) droppedUnknown(job *apiv1.Job) {
	o.dropped.Add(context.Background(), 1)
	o.logger.Warn("an unknown or contradicted job was never settled, and has been dropped", "job_id", job.GetId(),
		"type", job.GetType(), "server_id", job.GetServerId(), "trace_id", job.GetTraceId())
}

// stalled logs a server whose commit has met only conflicts for a while.
func (o *observer) stalled(server fleet.Server, elapsed time.Duration) {
	o.logger.Warn("a server's jobs make no progress, because their commit keeps conflicting with other gateways' commits",
		"server_id", server.ID, "tenant_id", server.TenantID, "elapsed", elapsed.Round(time.Second).String())
}

func isFirstAttempt(event lifecycle.Entry) bool {
	return event.Type == audit.JobDispatched && event.Details["attempt"] == "1"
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
