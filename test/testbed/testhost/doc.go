// Package testhost boots a Debian system with real systemd for a test. Each host is a container with
// namespaces, a cgroup and a copy-on-write root folder of its own, and its only network is its own loopback.
// So a test may install, stop and reboot anything in it, and the machine that runs the test stays as it was.
//
// It needs Linux and root. scripts/testhost.sh builds the root folder that all hosts share.
package testhost
