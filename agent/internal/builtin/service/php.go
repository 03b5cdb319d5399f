package service

import (
	"maps"
	"path/filepath"
	"slices"
	"strings"
)

// phpServices returns each installed PHP-FPM once. The newest version has two names, php-fpm and one such as
// php8.2-fpm. It goes by the name that has settings, and otherwise by php-fpm.
func (set *Set) phpServices() []*Service {
	var services []*Service
	for _, name := range slices.Sorted(maps.Keys(set.config)) {
		if s, err := set.Get(name); err == nil && s.isPHP() {
			services = append(services, s)
		}
	}
	for _, name := range append([]string{PHPFPM}, set.phpVersions()...) {
		s, err := set.Get(name)
		if err != nil {
			continue
		}
		listed := func(other *Service) bool { return other.name == s.name || other.binary == s.binary }
		if !slices.ContainsFunc(services, listed) {
			services = append(services, s)
		}
	}
	return services
}

// phpVersions returns the names of the versions that are in the default locations, such as php8.2-fpm.
func (set *Set) phpVersions() (names []string) {
	debian, _ := filepath.Glob(filepath.Join(set.root, "/usr/sbin/php-fpm[0-9].[0-9]")) // the patterns are valid
	for _, binary := range debian {
		names = append(names, "php"+strings.TrimPrefix(filepath.Base(binary), "php-fpm")+"-fpm")
	}
	remi, _ := filepath.Glob(filepath.Join(set.root, "/opt/remi/php[0-9][0-9]"))
	for _, folder := range remi {
		digits := strings.TrimPrefix(filepath.Base(folder), "php")
		names = append(names, "php"+digits[:1]+"."+digits[1:]+"-fpm")
	}
	return names
}

func (s *Service) isPHP() bool { return strings.HasPrefix(s.name, "php") }
