// Package docs holds the parts of the manual that the gateway serves.
//
// This package is not a public API, and carries no promise.
package docs

import _ "embed"

// OpenAPI is the OpenAPI 3.1 description of the REST API. `make generate` writes it. Callers must not change it.
//
//go:embed api.openapi.json
var OpenAPI []byte
