package install

import "github.com/yakgate/yakgate/internal/base/fault"

// These begin the line that `systemctl status` shows for an agent. The installer reads that line, and it may be of
// another version than the agent, so they must not change.
const (
	statusConnected = "has connected as the server "
	statusRetrying  = "is not connected, and keeps trying: "
	statusRefused   = "is refused by the gateway: "
)

// Status returns the line that an agent gives to systemd about its connection. failure is nil while it is connected.
func Status(serverID string, failure error) string {
	switch {
	case failure == nil:
		return statusConnected + serverID
	case fault.IsRetryable(failure):
		return statusRetrying + failure.Error()
	}
	return statusRefused + failure.Error()
}
