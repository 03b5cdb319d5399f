//go:build !linux

package supervisor

// Init does nothing outside Linux.
func Init() {}

// Available reports false.
func Available() bool { return false }

// Start refuses.
func Start(string, Spec) (*Client, error) { return nil, ErrUnavailable }

// HostIsStopping reports false.
func HostIsStopping() bool { return false }
