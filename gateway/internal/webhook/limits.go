package webhook

import "time"

// Webhooks.
const (
	// Webhooks is for one tenant. Each reads the log for itself.
	Webhooks = 16
	// WebhookURLBytes is what every web server takes.
	WebhookURLBytes = 2048
	// WebhookTimeout is how long a receiver has to answer one event.
	WebhookTimeout = 20 * time.Second
	// WebhookReplyBytes is the most that is read of a reply's header, and of its body.
	WebhookReplyBytes = 64 << 10
	// WebhookBackoff is the longest wait between tries, so that a receiver that is
	// mended soon gets its events.
	WebhookBackoff = 5 * time.Minute
	// WebhookRetryAfter is the longest wait that a receiver can ask for.
	WebhookRetryAfter = time.Hour
)
