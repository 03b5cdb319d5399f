package commandspec

import (
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// ServiceArgs are the args of SERVICE_RELOAD, SERVICE_START, SERVICE_STOP and
// SERVICE_RESTART.
type ServiceArgs struct {
	Service string `json:"service"`
	DryRun  bool   `json:"dry_run,omitempty"`
}

var versionedPHP = regexp.MustCompile(`^php[0-9]{1,2}\.[0-9]{1,2}-fpm$`)

// knownServices returns the names of the services that every agent controls, without --allow-service.
func knownServices() []string {
	return []string{"nginx", "apache", "ols", "mysql", "redis", "postgresql", "docker", "php-fpm"}
}

// ServiceName returns the canonical name of a service. It accepts any letter case, and a distribution's name for the
// service. A specific PHP version is named as in php8.2-fpm.
func ServiceName(typed string) (string, error) {
	name := strings.ToLower(strings.TrimSpace(typed))
	switch name {
	case "apache2", "httpd":
		return "apache", nil
	case "openlitespeed", "lsws":
		return "ols", nil
	case "mariadb", "mysqld":
		return "mysql", nil
	case "redis-server":
		return "redis", nil
	case "postgres":
		return "postgresql", nil
	}
	known := knownServices()
	if slices.Contains(known, name) || versionedPHP.MatchString(name) {
		return name, nil
	}
	return "", fault.Field("service", "%q is not one of %s%s", truncate(typed), strings.Join(known, ", "), fault.Suggest(name, known))
}

// unitName is systemd's rule for a unit's name without its type. It also excludes a leading dash or dot, and a
// template that has no instance.
var unitName = lazyPattern(`^[A-Za-z0-9_:\\][A-Za-z0-9_:.\\-]*(@[A-Za-z0-9_:.@\\-]+)?$`)

// UnitName returns the full name of a systemd unit that the SERVICE_ commands can control, such as worker@1.service.
// A name with no type is a service's. Letter case matters.
func UnitName(typed string) (string, error) {
	const systemdNameBytes = 255
	stem, suffix := strings.TrimSpace(typed), ".service"
	switch given := path.Ext(stem); given {
	case ".service", ".socket", ".timer", ".path", ".target":
		stem, suffix = strings.TrimSuffix(stem, given), given
	case ".mount", ".automount", ".swap", ".device", ".slice", ".scope":
		return "", fault.Field("service", "%q is not a service, socket, timer, path or target", truncate(typed))
	}
	if !unitName().MatchString(stem) || len(stem+suffix) > systemdNameBytes {
		return "", fault.Field("service", "%q is not one of %s, or the name of a systemd unit, such as cron or worker@1",
			truncate(typed), strings.Join(knownServices(), ", "))
	}
	return stem + suffix, nil
}

// check accepts a known service, and any unit's name, because only the agent knows which units it allows.
func (a ServiceArgs) check() error {
	if _, err := ServiceName(a.Service); err == nil {
		return nil
	}
	unit, err := UnitName(a.Service)
	if known := misspeltService(strings.TrimSpace(a.Service)); err == nil && known != "" {
		return fault.Field("service", "%q is not a known service (did you mean %q?); for a systemd unit of that name, write %s",
			truncate(a.Service), known, unit)
	}
	return err
}

// misspeltService returns the known service whose letters a name has in another order, such as nginx for ngnix.
// Such a mistake is refused before it is sent to a whole fleet. A looser match would refuse real units, such as redis2.
func misspeltService(typed string) string {
	letters := func(name string) []byte { return slices.Sorted(slices.Values([]byte(name))) }
	for _, known := range knownServices() {
		if len(known) == len(typed) && slices.Equal(letters(known), letters(typed)) && fault.Suggest(typed, []string{known}) != "" {
			return known
		}
	}
	return ""
}
