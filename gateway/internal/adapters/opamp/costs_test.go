package opamp

import (
	"fmt"
	"testing"

	"github.com/open-telemetry/opamp-go/protobufs"

	"github.com/yakgate/yakgate/test/testbed/costtest"
)

func TestEveryPartOfAMessageHasARowOfCosts(t *testing.T) {
	costtest.WantRow(t, "OpAMP AgentToServer", messageCost)
	fields := new(protobufs.AgentToServer).ProtoReflect().Descriptor().Fields()
	for i := range fields.Len() {
		switch field := fields.Get(i); {
		case field.Message() == nil:
		case partBytes[field.Name()] == 0 || field.IsList() || field.IsMap():
			t.Errorf("%s needs a row, and must be a single message", field.Name())
		default:
			size := costtest.Size(partBytes[field.Name()])
			costtest.WantDocumented(t, fmt.Sprintf("| `%s` | %s |", field.Name(), size))
		}
	}
}
