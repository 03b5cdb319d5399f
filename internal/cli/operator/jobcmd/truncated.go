package jobcmd

import (
	"fmt"
	"strings"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/cli/operator"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

var outputLimit = fmt.Sprintf("A job keeps %d MiB of output; have the command write more than that to a file", wirelimit.OutputBytes>>20)

// truncation tells the user that output is missing. It returns an error if that must fail the command, and
// otherwise prints a warning.
func truncation(s *operator.Session, mustBeWhole bool, what string) error {
	message := "the output is truncated: " + what
	if mustBeWhole {
		return fault.New(fault.LimitExceeded, "%s", message)
	}
	s.Note("warning: %s", message)
	return nil
}

// checkJobOutput is truncation for one job, of whose output some bytes may be missing.
func checkJobOutput(s *operator.Session, mustBeWhole bool, missing uint64) error {
	if missing == 0 {
		return nil
	}
	return truncation(s, mustBeWhole, fmt.Sprintf("%d bytes are left out. %s", missing, outputLimit))
}

// checkBatchOutput is truncation for a batch. servers lists those whose output is not whole.
func checkBatchOutput(s *operator.Session, mustBeWhole bool, servers []string) error {
	if len(servers) == 0 {
		return nil
	}
	return truncation(s, mustBeWhole, "part of it is left out for "+strings.Join(servers, ", ")+". "+outputLimit)
}

// truncatedServers lists the servers of a batch whose results lack output.
func truncatedServers(batch *apiv1.Batch) (names []string) {
	jobs := jobsByID(batch)
	for _, target := range batch.GetTargets() {
		if jobs[target.GetJobId()].GetResult().GetTruncated() {
			names = append(names, targetName(target))
		}
	}
	return names
}
