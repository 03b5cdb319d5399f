package loongcollector

import (
	"testing"

	"github.com/yakgate/yakgate/test/testbed/costtest"
)

func TestEveryRouteHasARowOfCosts(t *testing.T) {
	for name, route := range routes {
		costtest.WantRow(t, "LoongCollector "+name, route.Cost)
	}
}
