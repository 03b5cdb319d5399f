package telemetry

import "time"

// Tracing.
const (
	// SpanAttributes is how many attributes of an agent's span are exported. The rest are dropped.
	SpanAttributes = 32
	// SpanTextBytes is the length to which the name, the error and each attribute of an agent's span are truncated.
	SpanTextBytes = 512
	// QueuedSpans is the largest OTEL_BSP_MAX_QUEUE_SIZE. The queue is allocated when the gateway starts.
	QueuedSpans = 10_000_000
	// TraceFlush is how long a gateway that is stopping waits for its collector.
	TraceFlush = 1500 * time.Millisecond
)
