//go:build !linux

package journal

import bolt "go.etcd.io/bbolt"

// dropMappedPages leaves the pages to the system, which drops them when it needs the memory.
func dropMappedPages(*bolt.Tx) {}
