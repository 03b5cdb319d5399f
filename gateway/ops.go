package gateway

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/pprof"
	"strings"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/yakgate/yakgate/gateway/internal/expiry"
	"github.com/yakgate/yakgate/gateway/internal/listen"
	"github.com/yakgate/yakgate/internal/fleet/count"
	"github.com/yakgate/yakgate/internal/fleet/problem"
)

// notReady returns why the gateway should get no calls, or nil.
func (s *Server) notReady() error {
	if s.draining.Load() {
		return errors.New("the gateway is shutting down")
	}
	return s.cluster.StoreErr()
}

func (s *Server) serveOps(ctx context.Context) error {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if err := s.notReady(); err != nil {
			http.Error(w, "not ready: "+err.Error(), http.StatusServiceUnavailable)
			return
		}
		if n := s.damage.Damaged(); n > 0 { // Failing the check would take every gateway out of service.
			fmt.Fprintf(w, "ready, but the store has %d damaged record(s), which `yakgate doctor` names\n", n)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	mux.Handle("GET /metrics", limitScrapes(s.metrics.Handler()))
	if s.config.Advanced.Pprof {
		mux.HandleFunc("/debug/pprof/", pprof.Index)
		mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
		mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	}
	return s.servePlainHTTP(ctx, listen.Ops, s.opsListener, s.limitRoutes(mux))
}

// limitScrapes runs a few scrapes at a time, and serves the sources that wait in turn.
func limitScrapes(scrape http.Handler) http.Handler {
	slots := listen.NewSlots(Scrapes)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := listen.FromContext(r.Context()).WhileOpen(r.Context())
		defer cancel()
		release, ok := slots.Acquire(ctx, listen.Source(r.RemoteAddr), nil)
		if !ok {
			return // The caller has gone.
		}
		defer release()
		defer time.AfterFunc(ScrapeSlotTime, release).Stop()
		scrape.ServeHTTP(w, r)
	})
}

// measureFleet adds the gauges of agents, problems, certificates and the store. Each gateway counts
// the partitions that it owns, so the sum over gateways is the whole.
func (s *Server) measureFleet(meter metric.Meter) error {
	counter := count.New(s.store)
	s.closers = append(s.closers, func() error { counter.Close(); return nil })
	var errs [6]error
	var agents, connections, ready, expiries, problems metric.Int64ObservableGauge
	agents, errs[0] = meter.Int64ObservableGauge("yakgate.agents", metric.WithDescription("Agents by state, in the partitions that this gateway owns."))
	connections, errs[1] = meter.Int64ObservableGauge("yakgate.connections", metric.WithDescription("Native agents that are connected to this gateway."))
	ready, errs[2] = meter.Int64ObservableGauge("yakgate.store.up", metric.WithDescription("1 if this gateway can reach its store."))
	expiries, errs[3] = meter.Int64ObservableGauge("yakgate.certificate.expiry.timestamp", metric.WithUnit("s"),
		metric.WithDescription("When the first certificate of each kind expires: root, issuing_ca, gateway, api, agent (of those connected) and site."))
	problems, errs[4] = meter.Int64ObservableGauge("yakgate.problems",
		metric.WithDescription("Open problems on servers by kind, in the partitions that this gateway owns."))
	_, errs[5] = meter.RegisterCallback(func(ctx context.Context, o metric.Observer) error {
		o.ObserveInt64(connections, int64(s.cluster.Self().GetConnections()))
		var up int64
		first := expiry.OfGateway(s.keys, s.apiCertificate.Load())
		if totals, err := counter.Count(ctx, s.cluster.Owned()); err == nil && s.cluster.StoreErr() == nil {
			up = 1
			for state, n := range totals.States {
				name := strings.ToLower(strings.TrimPrefix(state.String(), "AGENT_STATE_"))
				o.ObserveInt64(agents, n, metric.WithAttributes(attribute.String("state", name)))
			}
			for kind, n := range totals.Problems {
				o.ObserveInt64(problems, n, metric.WithAttributes(attribute.String("kind", problem.Word(kind))))
			}
			if !totals.AgentExpiry.IsZero() {
				first.Note("agent", totals.AgentExpiry)
			}
			if !totals.SiteExpiry.IsZero() {
				first.Note("site", totals.SiteExpiry)
			}
		}
		o.ObserveInt64(ready, up)
		for kind, at := range first {
			o.ObserveInt64(expiries, at.Unix(), metric.WithAttributes(attribute.String("kind", kind)))
		}
		return nil
	}, agents, connections, ready, expiries, problems)
	return errors.Join(errs[:]...)
}
