package systemd

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/yakgate/yakgate/agent/internal/process"
)

// The IDs of systemd's own messages about a unit, from its sd-messages.h. Their texts differ between versions.
const (
	messageStarting  = "7d4958e842da4a758f6c1cdc7b36dcc5"
	messageStartDone = "39f53479d3a045ac8e11786248231fbf"
	messageSucceeded = "7ad2d189f7e94e70a38c781354912448"
	messageSkipped   = "0e4284a0caca4bfc81c0bb6786972673"
)

// Journal returns the end of what a unit has logged since the change began, or "" if that cannot be read.
func (c *Change) Journal(ctx context.Context, unit string) string {
	return c.readJournal(ctx, UnitJournalBytes, "--output=cat", "--unit="+unit)
}

// wasSkipped reports whether a condition has kept a oneshot unit from running since the change began. Only the
// journal can tell, because systemd unloads such a unit at once, and then describes it as it does after a success.
func (c *Change) wasSkipped(ctx context.Context) bool {
	entries := c.readJournal(ctx, UnitStatusBytes, "--output=export", "--output-fields=MESSAGE_ID", "_PID=1", "UNIT="+c.Unit.ID)
	logged := func(id string) bool { return strings.Contains(entries, "MESSAGE_ID="+id) }
	// ExecCondition= has a message of its own. The other conditions end a start that has never begun.
	return logged(messageSkipped) || logged(messageStartDone) && !logged(messageStarting) && !logged(messageSucceeded)
}

// readJournal runs journalctl on the last entries since the change began, and returns "" if that fails.
func (c *Change) readJournal(ctx context.Context, keepBytes int, args ...string) string {
	_, _, _ = process.Output(ctx, []string{c.client.Journalctl, "--sync"}, 0) // without it the last lines may be missing
	since := fmt.Sprintf("--since=@%d.%06d", c.began.Unix(), c.began.Nanosecond()/int(time.Microsecond))
	argv := slices.Concat([]string{c.client.Journalctl, "--quiet", "--no-pager", "--lines=40", since}, args)
	output, exitCode, err := process.Output(ctx, argv, keepBytes)
	if err != nil || exitCode != 0 {
		return ""
	}
	return output
}
