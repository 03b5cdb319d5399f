package console

import (
	"strconv"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/gateway/internal/console/ui"
	"github.com/yakgate/yakgate/internal/fleet"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

type fleetView struct {
	basePage
	Summary *apiv1.FleetSummary
	Map     ui.Map
	// First and Last are the numbers of the table's first and last rows.
	First, Last int
	// Previous and Next are the URLs of the table's neighbouring pages.
	Previous, Next string
	// Stuck is nil until the page's stream has loaded it, so that the page does not wait for it.
	Stuck *stuck
}

func fleetPage(v *request) (view, error) {
	page := &fleetView{basePage: v.livePage("fleet", "Fleet", quick)}
	req := &apiv1.SummarizeFleetRequest{Selector: v.text("selector"), GroupBy: v.text("by"), PageSize: rowsPerPage}
	offset, err := v.number("page")
	if err != nil {
		return nil, err
	}
	req.Offset = uint32(offset)
	switch state := v.text("state"); state {
	case "online", ui.Stale:
		req.States = []apiv1.AgentState{apiv1.AgentState_AGENT_STATE_ONLINE}
		req.Connected = new(state == "online")
	default:
		req.States, err = enums[apiv1.AgentState](v, "state", "AGENT_STATE_", apiv1.AgentState_value)
		if err != nil {
			return nil, err
		}
	}
	page.Summary, err = v.fleet.SummarizeFleet(v.ctx, req)
	if err != nil {
		return withError(page, err)
	}
	page.Map = ui.MapOf(page.Summary)
	page.First = int(offset) + 1
	page.Last = int(offset) + len(page.Summary.GetAgents())
	if offset > 0 {
		page.Previous = page.Here("page", strconv.Itoa(max(int(offset)-rowsPerPage, 0)))
	}
	if page.Last < int(page.Summary.GetMatched()) {
		page.Next = page.Here("page", strconv.Itoa(page.Last))
	}
	if v.cache == nil {
		return page, nil
	}
	if !v.cache.drawn.due(page.Summary, page.Map.Total) {
		page.unchanged = "live-map"
	}
	page.Stuck, err = v.cache.stuck.get("", v.findStuck)
	return page, err
}

// drawnMap is the map that a stream has sent last.
type drawnMap struct {
	of *apiv1.FleetSummary
	at time.Time
}

// due reports whether the map must be drawn again, and if so records it as drawn. An unchanged
// map is never drawn again, and a large one at most once in each steady interval.
func (d *drawnMap) due(s *apiv1.FleetSummary, agents uint32) bool {
	now := &apiv1.FleetSummary{GroupBy: s.GetGroupBy(), Groups: s.GetGroups()}
	tooSoon := agents > fleet.FleetNames && time.Since(d.at) < steady
	if tooSoon || d.of != nil && proto.Equal(d.of, now) {
		return false
	}
	*d = drawnMap{now, time.Now()}
	return true
}
