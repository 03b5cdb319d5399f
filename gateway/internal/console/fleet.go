package console

import (
	"strconv"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/gateway/internal/console/look"
	"github.com/yakgate/yakgate/internal/fleet"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

type fleetView struct {
	frame
	Summary *apiv1.FleetSummary
	Map     look.Map
	// First and Last number the table's rows, and the others are its neighbours' pages.
	First, Last    int
	Previous, Next string
	// Stuck is nil until the stream brings it, so that the page does not wait for it.
	Stuck *stuck
}

func fleetPage(v *visit) (view, error) {
	page := &fleetView{frame: v.liveFrame("fleet", "Fleet", quick)}
	req := &apiv1.SummarizeFleetRequest{Selector: v.text("selector"), GroupBy: v.text("by"), PageSize: rowsPerPage}
	offset, err := v.number("page")
	if err != nil {
		return nil, err
	}
	req.Offset = uint32(offset)
	switch state := v.text("state"); state {
	case "online", look.Stale:
		req.States, req.Connected = []apiv1.AgentState{apiv1.AgentState_AGENT_STATE_ONLINE}, new(state == "online")
	default:
		if req.States, err = enums[apiv1.AgentState](v, "state", "AGENT_STATE_", apiv1.AgentState_value); err != nil {
			return nil, err
		}
	}
	if page.Summary, err = v.fleet.SummarizeFleet(v.ctx, req); err != nil {
		return orRefused(page, err)
	}
	page.Map = look.MapOf(page.Summary)
	page.First, page.Last = int(offset)+1, int(offset)+len(page.Summary.GetAgents())
	if offset > 0 {
		page.Previous = page.Here("page", strconv.Itoa(max(int(offset)-rowsPerPage, 0)))
	}
	if page.Last < int(page.Summary.GetMatched()) {
		page.Next = page.Here("page", strconv.Itoa(page.Last))
	}
	if v.memory == nil {
		return page, nil
	}
	if !v.memory.drawn.due(page.Summary, page.Map.Total) {
		page.unchanged = "live-map"
	}
	page.Stuck, err = v.memory.stuck.get("", v.findStuck)
	return page, err
}

// drawnMap is the map that a stream has sent last.
type drawnMap struct {
	of *apiv1.FleetSummary
	at time.Time
}

// due reports whether to draw the map again: if it has changed, and is small or
// has had a rest.
func (d *drawnMap) due(s *apiv1.FleetSummary, agents uint32) bool {
	now := &apiv1.FleetSummary{GroupBy: s.GetGroupBy(), Groups: s.GetGroups()}
	if agents > fleet.FleetNames && time.Since(d.at) < steady || d.of != nil && proto.Equal(d.of, now) {
		return false
	}
	*d = drawnMap{now, time.Now()}
	return true
}
