package agentconn

import (
	"context"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// balanceRounds is how many times a gateway moves agents away after the set of gateways has
// changed. It then stops, because an agent that knows only one address always comes back.
const balanceRounds = 10

// rebalance asks agents to reconnect, until ctx ends. It does so when this gateway has lost the
// store, when there is a new trust bundle, and when another gateway has fewer agents.
func (g *Server) rebalance(ctx context.Context) {
	interval := min(g.Presence.Heartbeat(), time.Second)
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	// Moves use a quarter of the handshake rate, so that they delay no other agent.
	most := max(int(float64(g.HandshakeRate)*interval.Seconds()/4), 1)
	var members string
	var rounds int
	var balancedAt time.Time
	current := g.Keys.Trust().GetVersion()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		if g.Cluster.Isolated() {
			g.moveSome(math.MaxInt, "this gateway cannot reach its store", nil)
			continue
		}
		if version := g.Keys.Trust().GetVersion(); version != current {
			behind := func(s *session) bool { return s.behind(version) }
			g.moveSome(most, "there is a new trust bundle", behind)
			if !slices.ContainsFunc(g.snapshot(), behind) {
				current = version
			}
		}
		gateways := takingAgents(g.Cluster.Gateways())
		if now := names(gateways); now != members {
			members = now
			rounds = balanceRounds
		}
		// Each round waits until the other gateways' counts include the previous round's moves.
		if rounds > 0 && time.Since(balancedAt) > 3*interval {
			rounds--
			balancedAt = time.Now()
			g.moveSome(min(excess(gateways), 3*most), "another gateway has room", nil)
		}
	}
}

func (g *Server) moveSome(n int, reason string, wanted func(*session) bool) {
	if n <= 0 {
		return
	}
	for _, s := range g.snapshot() {
		if n > 0 && (wanted == nil || wanted(s)) && s.move(reason) {
			n--
		}
	}
}

func takingAgents(gateways []*recordv1.Gateway) []*recordv1.Gateway {
	return slices.DeleteFunc(gateways, (*recordv1.Gateway).GetDraining)
}

func names(gateways []*recordv1.Gateway) string {
	var ids []string
	for _, g := range gateways {
		ids = append(ids, g.GetId())
	}
	return strings.Join(ids, ",")
}

// excess returns how many agents the first gateway has beyond its share. An excess of up to a
// tenth counts as none.
func excess(gateways []*recordv1.Gateway) int {
	total := 0
	for _, g := range gateways {
		total += int(g.GetConnections())
	}
	share := (total + len(gateways) - 1) / len(gateways)
	if over := int(gateways[0].GetConnections()) - share; over > share/10 {
		return over
	}
	return 0
}

// drain moves the agents away at an even pace. It asks them all within four fifths of the
// period, which leaves the last ones time to reconnect.
func (g *Server) drain() {
	const step = 20 * time.Millisecond
	sessions, start := g.snapshot(), time.Now()
	for time.Since(start) < g.Drain && len(g.snapshot()) > 0 && len(takingAgents(g.Cluster.Gateways())) > 0 {
		due := int(float64(len(sessions)) * 1.25 * float64(time.Since(start)) / float64(g.Drain))
		for _, s := range sessions[:min(due+1, len(sessions))] {
			s.move("this gateway is shutting down")
		}
		time.Sleep(max(step, g.Drain/100))
	}
}
