package fleet

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"sync"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// ErrOverBudget is wrapped by the refusal of an agent that has used up its budget of events.
var ErrOverBudget = errors.New("this agent has used up its budget of events")

// expense is one way in which an agent causes commits that no job has asked for.
type expense struct {
	// kind is the label of the metric.
	kind string
	// reserve is how much of the budget this expense must leave for more important ones.
	reserve int
}

var (
	forConnection = expense{"connection", 0}
	forRenewal    = expense{"renewal", 0}
	forJobReport  = expense{"job_report", 0}
	forDuplicate  = expense{"duplicate", 0}
	forHost       = expense{"host", AgentEventReserve}
	forServices   = expense{"services", AgentEventReserve}
	forMessage    = expense{"message", AgentEventReserve}
	// forSequence is never counted as excess, because skipping the write loses nothing.
	forSequence = expense{"sequence", AgentEvents / 2}
)

// budgets holds the agents' budgets of events on this gateway. A budget belongs to a server and not
// to a claim, so a reconnect does not refill it. It is checked before a commit and charged afterwards,
// when the cost is known. So it may be overdrawn, and the agent then waits longer.
type budgets struct {
	log    *slog.Logger
	excess metric.Int64Counter

	mu sync.Mutex // guards spent; lock Presence.mu first if both are needed
	// spent has no entry for a budget that has been full since the last prune.
	spent map[Server]budget
}

type budget struct {
	// fullAt is when the agent will have regained all that it has spent.
	fullAt time.Time
	// logged says that the log has named the agent since its budget was last full.
	logged bool
}

func (b budget) untilFull() time.Duration { return max(time.Until(b.fullAt), 0) }

func newBudgets(meter metric.Meter, log *slog.Logger) *budgets {
	// The only error is for a malformed name, and the counter works even then.
	excess, _ := meter.Int64Counter("yakgate.agent.over_budget",
		metric.WithDescription("Messages that were refused or delayed for their agent's budget of events."))
	b := &budgets{log: log, excess: excess, spent: map[Server]budget{}}
	counted := []expense{forConnection, forRenewal, forJobReport, forDuplicate, forHost, forServices, forMessage}
	for _, e := range counted {
		b.count(e, 0)
	}
	return b
}

func (b *budgets) count(e expense, n int64) {
	b.excess.Add(context.Background(), n, metric.WithAttributes(attribute.String("kind", e.kind)))
}

// delay returns how long it will be until the agent can afford an expense.
func (b *budgets) delay(server Server, e expense) time.Duration {
	b.mu.Lock()
	defer b.mu.Unlock()
	allowance := time.Duration(AgentEvents-e.reserve-1) * AgentEventRefill
	return max(b.spent[server].untilFull()-allowance, 0)
}

// admit is delay for a message that has arrived. It counts a message that must wait, and logs the first.
func (b *budgets) admit(server Server, e expense) time.Duration {
	delay := b.delay(server, e)
	if delay == 0 {
		return 0
	}
	b.count(e, 1)
	b.mu.Lock()
	current := b.spent[server]
	b.spent[server] = budget{fullAt: current.fullAt, logged: true}
	b.mu.Unlock()
	if !current.logged {
		b.log.Warn("an agent has used up its budget of events, so the gateway delays or refuses its reports; "+
			"its own log should show why it repeats itself",
			"tenant_id", server.TenantID, "server_id", server.ID, "kind", e.kind)
	}
	return delay
}

// check is admit for a message that is refused if it would have to wait.
func (b *budgets) check(server Server, e expense) error {
	delay := b.admit(server, e)
	if delay == 0 {
		return nil
	}
	return fault.New(fault.LimitExceeded, "%w, by connecting or reporting changes too often; try again in %s",
		ErrOverBudget, delay.Truncate(time.Second)+time.Second).After(delay)
}

// charge takes events from a budget. A negative number gives events back, until the budget is full.
func (b *budgets) charge(server Server, events int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	current, known := b.spent[server]
	if known || events > 0 {
		current.fullAt = time.Now().Add(current.untilFull() + time.Duration(events)*AgentEventRefill)
		b.spent[server] = current
	}
}

// spend charges one event, or refuses it.
func (b *budgets) spend(server Server, e expense) error {
	err := b.check(server, e)
	if err == nil {
		b.charge(server, 1)
	}
	return err
}

// prune forgets the budgets that are full.
func (b *budgets) prune() {
	b.mu.Lock()
	defer b.mu.Unlock()
	maps.DeleteFunc(b.spent, func(_ Server, current budget) bool { return current.untilFull() == 0 })
}

// ChargeRenewal charges an agent for the event of a new certificate, or refuses the certificate.
func (d *Directory) ChargeRenewal(server Server) error {
	if d.presence == nil {
		return nil
	}
	return d.presence.budgets.spend(server, forRenewal)
}

// ChargeDuplicate reports whether an event may record that a peer has used an agent's identity. Those
// events have a budget of their own, because the peer must not be able to use up the agent's.
func (p *Presence) ChargeDuplicate(server Server) bool {
	return p.duplicates.spend(server, forDuplicate) == nil
}

// ChargeJobReports charges the agent for reports that no job needed. It returns how long the
// agent's next reports must wait.
func (c *Claim) ChargeJobReports(events int) time.Duration {
	c.presence.budgets.charge(c.Server, events)
	return c.presence.budgets.admit(c.Server, forJobReport)
}

// CreditAttempt gives the agent back the events that one attempt of a job may cost it.
func (c *Claim) CreditAttempt() { c.presence.budgets.charge(c.Server, -AgentEventsPerAttempt) }

// AdmitMessage refuses an external agent's message if the agent is over its budget. The next message
// then does not follow the last, so the adapter asks for the full state, and the newest state is stored.
func (c *Claim) AdmitMessage() error {
	p := c.presence
	err := p.budgets.check(c.Server, forMessage)
	if err != nil {
		p.mu.Lock()
		defer p.mu.Unlock()
		c.nextSequence = 0
		c.sequenced = true
		c.unsaved = true
	}
	return err
}

// WithinBudget reports whether AdmitMessage would admit a message now.
func (c *Claim) WithinBudget() bool { return c.presence.budgets.delay(c.Server, forMessage) == 0 }
