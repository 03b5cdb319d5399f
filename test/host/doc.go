// Package host tests the programs as users install them: from the Debian packages, on a host with real systemd.
package host
