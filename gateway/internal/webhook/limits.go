package webhook

import "time"

// Webhooks.
const (
	// Webhooks is how many webhooks one tenant may have. Each has its own goroutine and connections.
	Webhooks = 16
	// WebhookURLBytes is the longest URL of a webhook. Every web server accepts this length.
	WebhookURLBytes = 2048
	// WebhookTimeout is how long a receiver has to answer one event.
	WebhookTimeout = 20 * time.Second
	// WebhookReplyBytes is how much the gateway reads of a reply's header, and also of its body.
	WebhookReplyBytes = 64 << 10
	// WebhookBackoff is the longest wait between tries, so that a receiver gets its events soon
	// after it is fixed.
	WebhookBackoff = 5 * time.Minute
	// WebhookRetryAfter is the longest wait that a receiver can ask for with Retry-After.
	WebhookRetryAfter = time.Hour
	// WebhookCheckpoint is how often the cursors of a partition's idle webhooks are stored, all in one
	// record. After a crash, an idle webhook reads up to this much of the log again.
	WebhookCheckpoint = time.Minute
)
