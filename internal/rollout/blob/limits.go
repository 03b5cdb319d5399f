package blob

import "time"

// Packages.
const (
	// TenantPackageBytes is for all of a tenant's packages and uploads, which are
	// in the store, and so in Redis's memory.
	TenantPackageBytes = 4 << 30
	// Uploads is how many different contents a tenant may have stored or begun.
	Uploads = 10_000
	// UploadRetention is how long an upload that no version uses can be resumed.
	UploadRetention = 24 * time.Hour
)
