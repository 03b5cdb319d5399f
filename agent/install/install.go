// Package install sets an agent up as a systemd service.
//
// This package is not a public API, and carries no promise.
package install
