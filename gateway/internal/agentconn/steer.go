package agentconn

import (
	"context"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// balanceRounds is how often a gateway sheds agents after the set of gateways has
// changed. It then stops, since an agent that knows one address only comes back.
const balanceRounds = 10

// steer asks agents to connect again whenever they would be better off for it,
// until ctx ends.
func (g *Server) steer(ctx context.Context) {
	interval := min(g.Presence.Heartbeat(), time.Second)
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	// A quarter of the door's rate, so that those who move hold up no newcomer.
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
			if g.moveSome(most, "there is a new trust bundle", behind); !slices.ContainsFunc(g.snapshot(), behind) {
				current = version
			}
		}
		gateways := takingAgents(g.Cluster.Gateways())
		if now := names(gateways); now != members {
			members, rounds = now, balanceRounds
		}
		// Each round waits until the others' counts show the last one's moves.
		if rounds > 0 && time.Since(balancedAt) > 3*interval {
			rounds, balancedAt = rounds-1, time.Now()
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

// excess is how many agents the first gateway has beyond its share, unless that
// is within a tenth.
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

// drain moves the agents away at an even pace. The last fifth of the period is
// for the last of them to arrive.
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
