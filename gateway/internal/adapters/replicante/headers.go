package replicante

import (
	"net/http"
	"regexp"
	"slices"
	"strings"

	"go.opentelemetry.io/otel/trace"

	"github.com/yakgate/yakgate/internal/base/telemetry"
)

var (
	secretName  = regexp.MustCompile(`authoriz|authentic|cookie|token|secret|passw|credential|apikey|jwt|(^|[-_])(auth|key|pass|pwd|session|signature|assertion)($|[-_])`)
	secretValue = regexp.MustCompile(`(?i)^(bearer|basic)\s+[\w.~+/=-]{8,}$|://[^/\s]*@`)
)

// keptHeaders returns the request's headers that are stored with an action. It leaves out the transport's own headers,
// and any that look like a credential.
func keptHeaders(all http.Header, apiKey string) map[string]string {
	transport := []string{
		"accept", "accept-encoding", "connection", "content-length", "content-type", "expect", "keep-alive", "te",
		"user-agent", "yakgate-tenant",
	}
	kept := map[string]string{}
	for name, values := range all {
		name, value := strings.ToLower(name), strings.Join(values, ", ")
		secret := name != "idempotency-key" && secretName.MatchString(name) ||
			slices.ContainsFunc(values, secretValue.MatchString) || apiKey != "" && strings.Contains(value, apiKey)
		if !secret && !slices.Contains(transport, name) {
			kept[name] = value
		}
	}
	return kept
}

// traceOf reads W3C Trace Context, or else Zipkin's B3, which Replicante Core sends.
func traceOf(h http.Header) trace.SpanContext {
	if w3c := telemetry.ParseTraceparent(h.Get("Traceparent")); w3c.IsValid() {
		return w3c
	}
	const shortID = 16
	id := h.Get("X-B3-Traceid")
	flags := "01"
	if len(id) == shortID {
		id = strings.Repeat("0", shortID) + id
	}
	if sampled := h.Get("X-B3-Sampled"); sampled == "0" || sampled == "false" {
		flags = "00"
	}
	return telemetry.ParseTraceparent(strings.ToLower("00-" + id + "-" + h.Get("X-B3-Spanid") + "-" + flags))
}
