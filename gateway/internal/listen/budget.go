package listen

import (
	"context"
	"log/slog"
	"math"
	"sync"
	"sync/atomic"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"golang.org/x/time/rate"
)

// Kind names a port, and selects its quotas.
type Kind string

// The gateway's ports. The console of `yakgate dev` counts as part of the API's port.
const (
	Agents         Kind = "agents"
	API            Kind = "api"
	Ops            Kind = "ops"
	OpAMP          Kind = "opamp"
	LoongCollector Kind = "loongcollector"
	Bee            Kind = "bee"
)

// quota sizes a pool. Its fractions are of the files that connections may use.
type quota struct{ reservedOneIn, maxOneIn, maxConnections, maxBytes int }

// quotas returns the quotas of a port's two pools.
func (k Kind) quotas() (unauthenticated, authenticated quota) {
	switch k {
	case Agents:
		return quota{ReservedFilesOneIn, UnauthenticatedAgentFilesOneIn, UnauthenticatedConnections, AgentHeldBytes},
			quota{AgentFilesOneIn, 1, math.MaxInt, AgentHeldBytes}
	case OpAMP, LoongCollector:
		return quota{ReservedFilesOneIn, UnauthenticatedFilesOneIn, UnauthenticatedConnections, AgentHeldBytes},
			quota{ReservedFilesOneIn, 1, math.MaxInt, AgentHeldBytes}
	case Ops: // Nobody authenticates here.
		return quota{ReservedFilesOneIn, UnauthenticatedFilesOneIn, OpsConnections, CallerHeldBytes}, quota{1, 1, 0, 0}
	default:
		return quota{ReservedFilesOneIn, UnauthenticatedFilesOneIn, KeylessConnections, CallerHeldBytes},
			quota{ReservedFilesOneIn, CallerFilesOneIn, CallerConnections, CallerHeldBytes}
	}
}

// Budget divides the files that the process may open among its ports. Each port has a pool of
// unauthenticated connections and a pool of authenticated ones. Some files are reserved for each
// pool, and a pool borrows the unreserved files up to its own maximum.
type Budget struct {
	// files is how many files connections may use.
	files int
	log   *slog.Logger
	drops metric.Int64Counter
	// clock orders the arrivals and the calls of connections.
	clock atomic.Int64

	mu    sync.Mutex // guards the fields below, every pool, and the fields of Conn that are marked so
	ports []*Port
	// spare is how many files are neither reserved nor borrowed.
	spare int
}

// NewBudget returns the budget of a process that may have the given number of files open.
func NewBudget(openFiles int, meter metric.Meter, log *slog.Logger) (*Budget, error) {
	files := openFiles - max(openFiles/OwnFilesOneIn, min(OwnFiles, openFiles/4))
	b := &Budget{files: files, spare: files, log: log}
	var err error
	b.drops, err = meter.Int64Counter("yakgate.port.drops",
		metric.WithDescription("Connections that the gateway closed or refused to keep a limit, by port and reason."))
	if err != nil {
		return nil, err
	}
	_, err = meter.Int64ObservableGauge("yakgate.port.connections", metric.WithInt64Callback(b.observe),
		metric.WithDescription("Open connections, by port and by whether they have authenticated."))
	return b, err
}

func (b *Budget) observe(_ context.Context, o metric.Int64Observer) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, p := range b.ports {
		for state, pool := range map[string]*pool{"unauthenticated": p.preAuth, "authenticated": p.authenticated} {
			o.Observe(int64(len(pool.conns)), metric.WithAttributes(p.attribute(), attribute.String("state", state)))
		}
	}
	return nil
}

// Port reserves a port's files. Call it for every port before any of them accepts a connection.
func (b *Budget) Port(kind Kind) *Port {
	b.mu.Lock()
	defer b.mu.Unlock()
	unauthenticated, authenticated := kind.quotas()
	p := &Port{
		kind: kind, budget: b, logRate: rate.NewLimiter(0.1, 5),
		preAuth: b.newPool(unauthenticated), authenticated: b.newPool(authenticated),
	}
	b.ports = append(b.ports, p)
	p.count(dropFull, 0) // This makes the series exist before the first drop.
	return p
}

func (b *Budget) newPool(q quota) *pool {
	most := min(max(b.files/q.maxOneIn, 1), q.maxConnections)
	reserved := min(max(b.files/q.reservedOneIn, 1), most)
	b.spare -= reserved
	return &pool{
		spare: &b.spare, reserved: reserved, maxConnections: most, maxBytes: q.maxBytes,
		conns: map[*Conn]struct{}{}, holders: map[*Conn]struct{}{},
	}
}

// unauthenticatedBorrower returns an unauthenticated connection whose borrowed file the overfull pool may take,
// or nil. It looks at the other pools of all ports. The caller holds mu.
func (b *Budget) unauthenticatedBorrower(overfull *pool) *Conn {
	if len(overfull.conns) > overfull.maxConnections {
		return nil
	}
	for _, p := range b.ports {
		if p.preAuth != overfull && len(p.preAuth.conns) > p.preAuth.reserved {
			return p.preAuth.oldestOfBusiest()
		}
	}
	return nil
}
