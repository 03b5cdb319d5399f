package service

import (
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/test/testbed"
)

func TestEachPHPFPMIsReportedOnce(t *testing.T) {
	both := []string{"/usr/sbin/php-fpm7.4", "/usr/sbin/php-fpm8.2"}
	for _, c := range []struct {
		config      Config
		files, want []string
	}{
		{nil, nil, nil},
		{nil, both[1:], []string{"php-fpm"}},
		{nil, both, []string{"php-fpm", "php7.4-fpm"}},
		{Config{"php8.2-fpm": {PIDFile: "/none"}}, both, []string{"php7.4-fpm", "php8.2-fpm"}},
		{nil, []string{"/usr/sbin/php-fpm", "/opt/remi/php83/root/usr/sbin/php-fpm"}, []string{"php-fpm", "php8.3-fpm"}},
	} {
		set, _ := pretendHost(t, c.config, c.files...)
		names := slices.Sorted(maps.Keys(set.States(t.Context())))
		names = slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, "php") })
		if !slices.Equal(names, c.want) {
			t.Errorf("%q with the settings %v gives %q", c.files, c.config, names)
		}
	}
}

func TestOneVersionOfPHPFPMDoesNotPassForAnother(t *testing.T) {
	// No other test runs a process with the name of one of these versions.
	set, _ := pretendHost(t, nil, "/usr/sbin/php-fpm3.0", "/usr/sbin/php-fpm3.1")
	must(t, os.Symlink("/bin/sh", set.root+"/php-fpm3.0"))
	testbed.Start(t, set.root+"/php-fpm3.0", "-c", "sleep 600; exit")
	testbed.Eventually(t, "the process to be seen", func() bool { return set.States(t.Context())["php3.0-fpm"] == Running })
	if state := set.States(t.Context())[PHPFPM]; state != Stopped {
		t.Errorf("the newest version is %s", state)
	}
}
