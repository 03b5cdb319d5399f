package agentconn

import (
	"context"
	"encoding/json"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/jobs/engine"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// serviceResultBytes is more than the data of a SERVICE_ command's result for any service that heartbeats report.
// Larger data is not parsed.
const serviceResultBytes = 256

// noteServiceJobs tells the fleet which services the results among some reports have started or stopped. It
// must come before those results are stored, because the agent repeats a result only until it is acknowledged.
func (s *session) noteServiceJobs(ctx context.Context, reports []engine.Report) error {
	for _, r := range reports {
		result, _ := r.Message.(*agentv1.CommandResult)
		// The data is looked at first, so that other results cost no read of the store.
		service, running, ok := serviceAfter(result.GetOutcome().GetDataJson())
		if !ok {
			continue
		}
		commandType, err := s.link.JobType(ctx, result.GetJobId())
		if err != nil {
			return err
		}
		switch commandType {
		case commandspec.ServiceStart, commandspec.ServiceStop, commandspec.ServiceRestart, commandspec.ServiceReload:
			if err := s.claim.NoteServiceJob(ctx, service, running); err != nil {
				return err
			}
		}
	}
	return nil
}

// serviceAfter reads the data of a result. ok is false unless it says how a command has left a service.
func serviceAfter(data string) (service string, running, ok bool) {
	if data == "" || len(data) > serviceResultBytes {
		return "", false, false
	}
	var result struct {
		Service string `json:"service"`
		After   string `json:"after"`
		DryRun  bool   `json:"dry_run"`
	}
	if json.Unmarshal([]byte(data), &result) != nil || result.Service == "" || result.DryRun {
		return "", false, false
	}
	return result.Service, result.After == "running", result.After == "running" || result.After == "stopped"
}
