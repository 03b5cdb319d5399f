package commandspec

import (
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
	known := []string{"nginx", "apache", "ols", "mysql", "redis", "postgresql", "docker", "php-fpm"}
	if slices.Contains(known, name) || versionedPHP.MatchString(name) {
		return name, nil
	}
	return "", fault.Field("service", "%q is not one of %s%s", truncate(typed), strings.Join(known, ", "), fault.Suggest(name, known))
}

func (a ServiceArgs) check() error {
	_, err := ServiceName(a.Service)
	return err
}
