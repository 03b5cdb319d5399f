package server

import (
	"context"
	"path"
	"strings"
	"testing"

	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestEveryMethodThatChangesSomethingHasARuleForItsRepeats(t *testing.T) {
	for method, cost := range costs {
		name := protoreflect.FullName(strings.ReplaceAll(method[1:], "/", "."))
		described := expect.Must(protoregistry.GlobalFiles.FindDescriptorByName(name)).(protoreflect.MethodDescriptor)
		rule, listed := repeatRules[method]
		hasField := described.Input().Fields().ByName("idempotency_key") != nil
		switch {
		case listed != cost.changes:
			t.Errorf("%s must have a row in repeats.go exactly if it changes something", method)
		case rule == harmless && (hasField || strings.HasPrefix(path.Base(method), "Create")):
			t.Errorf("%s must honour an idempotency key", method)
		case rule == derivesID && !hasField:
			t.Errorf("%s has no field from which to derive an ID", method)
		}
	}
}

func TestAMethodWithNoFieldForAKeyTakesItFromTheMetadata(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		rotate := func(key, agent string) error {
			ctx := metadata.AppendToOutgoingContext(r.owner.ctx, IdempotencyMetadata, key)
			req := &apiv1.RotateOpampCertificateRequest{Name: agent}
			return expect.Err(apiv1.NewOpampServiceClient(r.conn).RotateOpampCertificate(ctx, req))
		}
		rotations := new(countedRotations)
		r.OpAMP = rotations
		expect.OK(rotate("k", "a"))
		expect.OK(rotate("k", "a"))
		expect.Fault(t, fault.FromStatus(rotate("k", "b")), fault.Conflict, "another request")
		long := strings.Repeat("k", engine.IdempotencyKeyBytes+1)
		expect.Fault(t, fault.FromStatus(rotate(long, "a")), fault.InvalidArgs, "use a hash")
		expect.Fault(t, fault.FromStatus(rotate("\xff", "a")), fault.InvalidArgs, "UTF-8")
		if rotations.count != 1 {
			t.Errorf("the certificate was rotated %d times", rotations.count)
		}
	})
}

type countedRotations struct {
	OpAMP
	count int
}

func (c *countedRotations) Rotate(context.Context, access.Principal, string) (*apiv1.OpampAgent, error) {
	c.count++
	return new(apiv1.OpampAgent), nil
}
