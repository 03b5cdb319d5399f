package runner

import (
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/jobs"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
)

// answer is a JournalAnswer that is held back until the final events of the jobs in `after` have been sent.
type answer struct {
	body  *agentv1.JournalAnswer
	after []*job
}

func (a *answer) due() bool {
	for len(a.after) > 0 && a.after[0].sent == len(a.after[0].events) {
		a.after = a.after[1:]
	}
	return len(a.after) == 0
}

// Inquire tells the gateway what the journal knows of some jobs. It starts nothing.
func (r *Runner) Inquire(agent signing.Identity, m *agentv1.JournalInquiry) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	a := &answer{body: &agentv1.JournalAnswer{Started: make(map[string]bool, len(m.GetKeys()))}}
	for asked, key := range m.GetKeys() {
		id := jobs.ID(agent.TenantID, agent.ServerID, key)
		recorded, err := r.Journal.Get(id)
		if err != nil {
			return err
		}
		j := r.jobs[id]
		if j == nil && recorded != nil && recorded.End != nil {
			j = &job{id: id}
			r.replay(j, recorded, recorded.End.Seq)
		}
		if j != nil && j.phase == ended {
			a.after = append(a.after, j)
		}
		a.body.Started[asked] = recorded != nil || j != nil && j.phase >= running
	}
	// This is read last, because one of the lookups above may have replaced a damaged journal.
	since, err := r.Journal.CompleteSince()
	if err != nil {
		return err
	}
	a.body.CompleteSince = timestamppb.New(since)
	r.out.answers = append(r.out.answers, a)
	r.wake.Notify()
	return nil
}
