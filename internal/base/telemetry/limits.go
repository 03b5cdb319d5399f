package telemetry

import "time"

// Tracing.
const (
	// SpanAttributes is for one span of an agent.
	SpanAttributes = 32
	// SpanTextBytes cuts the name, the error and each attribute of an agent's span.
	SpanTextBytes = 512
	// TraceFlush is how long a gateway that is stopping waits for its collector.
	TraceFlush = 1500 * time.Millisecond
)
