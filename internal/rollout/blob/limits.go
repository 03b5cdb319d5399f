package blob

import "time"

// Package uploads.
const (
	// TenantPackageBytes is the total size of a tenant's packages and uploads. They are kept
	// in the store, so with Redis they take memory.
	TenantPackageBytes = 4 << 30
	// Uploads is how many different files a tenant may have uploaded or begun to upload.
	Uploads = 10_000
	// UploadRetention is how long an upload that no version uses can be resumed.
	UploadRetention = 24 * time.Hour
)
