// Package paging cuts lists into pages.
package paging

// The API.
const (
	// DefaultPageSize applies when a list request names none.
	DefaultPageSize = 100
	// PageSize is the largest page.
	PageSize = 1000
	// PageBytes cuts a page short, so that it fits gRPC's usual message limit.
	PageBytes = 3 << 20
)
