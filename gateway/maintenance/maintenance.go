// Package maintenance works on a gateway's data folder and store without serving: it creates
// the keys, checks an installation, repairs a store, restores a backup, and moves a store to Redis.
//
// This package is not a public API, and carries no promise. Use the commands of yakgate.
package maintenance

import "github.com/yakgate/yakgate/signing/keyring"

// Init creates a data folder's keys, unless it has them, and remembers more names
// for the gateway's certificate.
func Init(dataDir string, hosts []string) (created bool, err error) {
	if err := keyring.CheckHosts(hosts); err != nil {
		return false, err
	}
	if created, err = keyring.Init(dataDir); err == nil && len(hosts) > 0 {
		err = keyring.SaveHosts(dataDir, hosts)
	}
	return created, err
}
