package site

import (
	"cmp"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// pools maps the name of each of the host's PHP-FPM pools to its address.
func (c Config) pools() map[string]string {
	pools := map[string]string{}
	if len(c.PHPPools) > 0 {
		for name, address := range c.PHPPools {
			pools[name] = strings.TrimPrefix(address, "unix:")
		}
		return pools
	}
	for _, pattern := range []string{"/run/php/*.sock", "/run/php-fpm/*.sock"} {
		sockets, _ := filepath.Glob(pattern)
		for _, socket := range sockets {
			pools[strings.TrimSuffix(filepath.Base(socket), ".sock")] = socket
		}
	}
	return pools
}

var debianPool = regexp.MustCompile(`^php[0-9]+\.[0-9]+-fpm$`)

// defaultPool returns the pool that the operator has named "default", or else the one that came with PHP's package.
// Any other pool may be a customer's, even if it is the only one. It returns "" if there is no default.
func (c Config) defaultPool(pools map[string]string) string {
	if name := string(commandspec.DefaultPHPPool); c.PHPPools[name] != "" {
		return pools[name]
	}
	names := slices.DeleteFunc(slices.Sorted(maps.Keys(pools)), func(name string) bool { return !debianPool.MatchString(name) })
	slices.Reverse(names)
	// On Debian, php-fpm.sock is a link to the default version's socket, and stays behind when that version stops.
	// There a socket named www is not the package's.
	for _, name := range slices.Concat([]string{"php-fpm"}, names, []string{"www"}) {
		address := pools[name]
		if address == "" {
			continue
		}
		if len(c.PHPPools) > 0 {
			return address
		}
		target, err := filepath.EvalSymlinks(address)
		packaged := debianPool.MatchString(strings.TrimSuffix(filepath.Base(target), ".sock")) || address == "/run/php-fpm/www.sock"
		if err == nil && packaged {
			return address
		}
	}
	return ""
}

// phpAddress returns the address of one of the host's pools. It accepts no other address, so that a job cannot send
// FastCGI requests to an arbitrary socket.
func (c Config) phpAddress(pool commandspec.PHPPool) (string, error) {
	pools := c.pools()
	names := strings.Join(slices.Sorted(maps.Keys(pools)), ", ")
	asked := strings.TrimPrefix(string(pool), "unix:")
	address := cmp.Or(pools[asked], pools["php"+asked+"-fpm"])
	if pool == commandspec.DefaultPHPPool {
		address = c.defaultPool(pools)
	} else if slices.Contains(slices.Collect(maps.Values(pools)), asked) {
		address = asked
	}
	switch {
	case len(pools) == 0:
		return "", fault.Field("php_fpm", "this host has no PHP-FPM pool; start PHP-FPM, or list its pools in the agent's php_pools")
	case address == "" && pool == commandspec.DefaultPHPPool:
		return "", fault.Field("php_fpm", "this host has no default pool, and another pool may be a customer's; "+
			"name one of %s, or set default in the agent's php_pools", names)
	case address == "":
		return "", fault.Field("php_fpm", "this host has no pool %q; it has %s", pool, names)
	case !isLiteral(address):
		return "", fault.New(fault.WrongState, "the address %q of a PHP pool cannot go in a configuration file", address)
	}
	return address, nil
}
