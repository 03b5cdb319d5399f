// Package accesstest makes principals for tests that have no API keys.
package accesstest

import (
	"github.com/yakgate/yakgate/internal/access"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Owner returns a principal that has every right in a tenant.
func Owner(tenantID string) access.Principal {
	return access.Principal{TenantID: tenantID, Role: apiv1.Role_ROLE_ADMIN, Owner: true, MaxWaiting: access.WaitingJobs}
}
