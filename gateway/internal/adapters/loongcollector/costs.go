package loongcollector

import (
	"context"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/framecost"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/fleet"
)

// route is one kind of request. Its Time is how long the body may take to arrive. An agent's
// requests of all kinds count towards one rate.
type route struct {
	framecost.Cost
	handle func(*Server, context.Context, request) (proto.Message, error)
}

var requestCost = framecost.Cost{
	Bytes: LoongRequestBytes, Time: wirelimit.RequestTime, PerSecond: LoongRequestsPerSecond, Payer: framecost.Agent,
}

// routes is the table of costs, by method and path in lower case. A request is served only through its row.
var routes = map[string]route{
	"POST /agent/heartbeat":           {requestCost, (*Server).heartbeat},
	"POST /agent/fetchconfig":         {requestCost, (*Server).fetch},
	"POST /agent/fetchpipelineconfig": {requestCost, (*Server).fetch},
	"POST /agent/fetchinstanceconfig": {requestCost, (*Server).fetch},
	"POST /agent/reportstatus":        {requestCost, (*Server).reportStatus},
}

// checkRate refuses a request past its agent's rate.
func (req request) checkRate(claim *fleet.Claim) error {
	if claim.AllowPoll(req.cost) {
		return nil
	}
	return fault.Retry(fault.LimitExceeded,
		"this agent makes more than %d requests a second; try again with the next heartbeat", req.cost.PerSecond)
}
