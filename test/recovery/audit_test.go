//go:build linux

package recovery_test

import (
	"encoding/base64"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/internal/audit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
)

// verify runs `audit verify` with a pin, and no gateway or profile.
func verify(t *testing.T, pin, text string) (code int, output string) {
	t.Helper()
	r := harness.Run(t, "yakgate", harness.Flags("audit", "verify", write(t, "file", text), "--pin", pin))
	return r.Code, r.Stdout + r.Stderr
}

func TestTheLogOfAGatewayThatCrashedVerifiesOfflineAndShowsEachChange(t *testing.T) {
	t.Parallel()
	harness.Stores(t, func(t *testing.T, store harness.Option) {
		s := newSite(t, store)
		a := s.Agent("web-1")
		s.works(a, "sealed")
		s.cli(0, "audit", "export", "--out", filepath.Join(t.TempDir(), "earlier"))
		id := s.send(a, "migration", "echo printed-by-the-$0")
		orderedBy := s.Await(id, succeeded).GetOrderedBy()
		s.Kill()
		s.Start()
		s.cli(0, "key", "create", "panel", "--role", "enqueuer")
		s.cli(0, "rotate")
		s.cli(0, "agent", "revoke", a.Name)

		told := s.Events(nil)
		export, receipt := s.CLI("audit", "export", "--out", "-").Stdout, s.CLI("job", "receipt", id).Stdout
		status, err := s.Client.Audit.GetAuditStatus(s.Context(), new(apiv1.GetAuditStatusRequest))
		check(t, err)
		pin := status.GetPin()
		s.Stop()
		check(t, os.RemoveAll(s.Dir))

		wantWholeLog(t, told, export)
		if code, output := verify(t, pin, export); code != 0 {
			t.Fatalf("the export does not verify: %s", output)
		}
		code, output := verify(t, pin, receipt)
		if wantText(t, output, id, "echo migration", "succeeded", orderedBy); code != 0 {
			t.Errorf("the receipt does not verify: %s", output)
		}
		for finding, changed := range tamper(t, export) {
			if code, output := verify(t, pin, changed); code != 1 || !strings.Contains(output, "\n"+finding+":") {
				t.Errorf("exit code %d for an export with events %s:\n%s", code, finding, output)
			}
		}
	})
}

func wantWholeLog(t *testing.T, events []*apiv1.Event, export string) {
	t.Helper()
	var types []string
	for _, event := range events {
		if types = append(types, event.GetType()); event.GetActor() == "" {
			t.Errorf("nobody did %v", event)
		}
	}
	for _, kind := range []string{
		audit.TokenCreated, audit.TokenUsed, audit.AgentEnrolled, audit.AgentHello, audit.AgentStateChanged, audit.KeyCreated,
		audit.CredentialsRotated, audit.JobEnqueued, audit.JobDispatched, audit.CommandAck, audit.JobStarted, audit.CommandLog, audit.CommandResult,
	} {
		if !slices.Contains(types, kind) || !holds(export, kind) {
			t.Errorf("the log has no %s", kind)
		}
	}
	if exported := strings.Count(export, `{"event":`); exported < len(events) {
		t.Errorf("the export has %d events, and the API told of %d", exported, len(events))
	}
	if holds(export, "printed-by-the-sh") {
		t.Error("the log holds a job's output")
	}
}

// tamper changes an export in each way that verifying names.
func tamper(t *testing.T, export string) map[string]string {
	t.Helper()
	lines := slices.Collect(strings.Lines(export))
	at := slices.IndexFunc(lines, func(line string) bool { return holds(line, audit.JobStarted) })
	event, err := base64.StdEncoding.DecodeString(strings.Split(lines[at], `"`)[3])
	check(t, err)
	edited := `{"event":"` + base64.StdEncoding.EncodeToString([]byte(strings.Replace(string(event), "STARTED", "EXPIRED", 1))) + "\"}\n"
	replace := func(from, to int, with ...string) string {
		return strings.Join(slices.Replace(slices.Clone(lines), from, to, with...), "")
	}
	neighbour := at + 1
	if !strings.HasPrefix(lines[neighbour], `{"event":`) {
		neighbour = at - 1
	}
	first := min(at, neighbour)
	return map[string]string{
		"edited":    replace(at, at+1, edited),
		"dropped":   replace(at, at+1),
		"reordered": replace(first, first+2, lines[first+1], lines[first]),
		"cut off":   replace(at, len(lines)),
	}
}
