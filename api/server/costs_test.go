package server

import (
	"fmt"
	"maps"
	"os"
	"path"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestEveryMethodHasARowInTheTableOfCosts(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		served := 0
		for service, info := range r.GetServiceInfo() {
			for _, m := range info.Methods {
				method := "/" + service + "/" + m.Name
				if permissions[method].public {
					continue
				}
				served++
				c := costs[method]
				if c.request.bytes <= 0 || c.request.time <= 0 || c.rate.PerSecond <= 0 || c.rate.Burst <= 0 {
					t.Errorf("add %s to the table in costs.go, with a size, a time and a rate", method)
				}
				if c.time == 0 && !m.IsServerStream && !permissions[method].owner {
					t.Errorf("%s has no time limit, and is neither a stream nor an owner's", method)
				}
			}
		}
		if served != len(costs) {
			t.Errorf("the table has %d rows for %d methods", len(costs), served)
		}
		if costs[apiv1.JobService_WaitJob_FullMethodName].time <= engine.Wait {
			t.Error("the longest WaitJob would be cut")
		}
	})
}

func TestAMethodWithNoRowIsRefused(t *testing.T) {
	const method = apiv1.AccessService_WhoAmI_FullMethodName
	row := costs[method]
	delete(costs, method)
	defer func() { costs[method] = row }()
	inRig(t, func(t *testing.T, r *rig) { expect.Fault(t, r.whoAmI(r.owner), fault.Internal, "no row") })
}

func (c cost) cells() string {
	duration := func(d time.Duration) string {
		switch {
		case d == 0:
			return "none"
		case d%time.Minute == 0:
			return fmt.Sprintf("%d min", d/time.Minute)
		}
		return fmt.Sprintf("%d s", d/time.Second)
	}
	charged := map[slot]string{workSlot: "work", heavySlot: "heavy", noSlot: "wait"}[c.slot]
	if c.jobs {
		charged += ", jobs"
	}
	if c.reserved {
		charged += ", reserved"
	}
	return fmt.Sprintf("%d KiB in %s | %s | %d, %d | %s",
		c.request.bytes>>10, duration(c.request.time), duration(c.time), c.rate.PerSecond, c.rate.Burst, charged)
}

func TestThePageOfCostsHasTheTableOfMethods(t *testing.T) {
	methods := map[string][]string{}
	for method, c := range costs {
		methods[c.cells()] = append(methods[c.cells()], "`"+path.Base(method)+"`")
	}
	table := "| request | time | calls a second, burst | charge | methods |\n|---|---|---|---|---|\n"
	for _, cells := range slices.Sorted(maps.Keys(methods)) {
		slices.Sort(methods[cells])
		table += fmt.Sprintf("| %s | %s |\n", cells, strings.Join(methods[cells], ", "))
	}
	if !strings.Contains(string(expect.Must(os.ReadFile("../../docs/costs.md"))), table+"\n") {
		t.Errorf("docs/costs.md should have this table:\n%s", table)
	}
}
