//go:build linux

package recovery_test

import (
	"io"
	"net"
	"net/http"
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// useBackup sends new connections to the backup server. Open connections stay where they are.
func (b *balancer) useBackup() {
	b.t.Helper()
	conn := expect.Must(new(net.Dialer).DialContext(b.t.Context(), "tcp", b.control))
	defer conn.Close()
	expect.Must(io.WriteString(conn, "disable server gateways/one\n"))
	expect.Must(io.ReadAll(conn))
}

func TestAGatewayLeavesADemotedRedisBehindABalancer(t *testing.T) {
	t.Parallel()
	old := testbed.Redis(t)
	promoted := old.Replica()
	address := newBalancer(t, old.Addr, "server two "+promoted.Addr+" backup")
	s := newSite(t, harness.Store("redis://"+address.addr), harness.Flags("--store-durability", "replica"))
	key := expect.Must(s.Client.Access.CreateKey(s.Context(), &apiv1.CreateKeyRequest{Name: "lost", Role: apiv1.Role_ROLE_VIEWER}))
	thief := s.As(key.GetSecret())
	whoAmI := func() error { return expect.Err(thief.Client.Access.WhoAmI(s.Context(), new(apiv1.WhoAmIRequest))) }
	check(t, whoAmI())
	awaitReadiness := func(want int) {
		t.Helper()
		testbed.Eventually(t, http.StatusText(want), func() bool {
			status, _ := s.Ops("/readyz")
			return status == want
		})
	}

	// The old primary cannot reach the new one, so it keeps the data that it had.
	host, port, _ := net.SplitHostPort(testbed.FreeAddr(t))
	promoted.Do("replicaof", "no", "one")
	promoted.Replica()
	old.Do("replicaof", host, port)
	awaitReadiness(http.StatusServiceUnavailable)
	address.useBackup()
	awaitReadiness(http.StatusOK)

	other := s.Peer()
	expect.Must(other.Client.Access.RevokeKey(s.Context(), &apiv1.RevokeKeyRequest{Id: key.GetKey().GetId()}))
	testbed.Eventually(t, "the revoked key to be refused", func() bool { return fault.Is(whoAmI(), fault.Unauthorized) })
	s.works(s.Agent("web-1"), "after")
}
