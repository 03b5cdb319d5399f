package telemetry

import (
	"fmt"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	otelprometheus "go.opentelemetry.io/otel/exporters/prometheus"
	"go.opentelemetry.io/otel/metric"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
)

// Metrics collects measurements for Prometheus to scrape. It runs nothing between
// scrapes, so there is nothing to stop.
type Metrics struct {
	meter   metric.Meter
	handler http.Handler
}

// NewMetrics returns a new registry that includes the metrics of the Go runtime and of the process.
func NewMetrics() (*Metrics, error) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	exporter, err := otelprometheus.New(
		otelprometheus.WithRegisterer(registry), otelprometheus.WithoutScopeInfo(), otelprometheus.WithoutTargetInfo())
	if err != nil {
		return nil, fmt.Errorf("setting up metrics: %w", err)
	}
	return &Metrics{
		meter:   sdkmetric.NewMeterProvider(sdkmetric.WithReader(exporter)).Meter("yakgate"),
		handler: promhttp.HandlerFor(registry, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError}),
	}, nil
}

// Meter makes instruments. A counter "a.b" in seconds is scraped as a_b_seconds_total.
func (m *Metrics) Meter() metric.Meter { return m.meter }

// Handler serves /metrics.
func (m *Metrics) Handler() http.Handler { return m.handler }
