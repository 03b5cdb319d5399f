package command

import (
	"context"
	"log/slog"
)

// Worker is a Host that has background work, which keeps its description up to date. The agent runs Work in a
// goroutine of its own, ends ctx when it stops, and waits for Work to return. No job or heartbeat waits for Work.
type Worker interface {
	Work(ctx context.Context, log *slog.Logger)
}
