package service

import (
	"strings"
	"testing"

	"github.com/yakgate/yakgate/agent/internal/builtin/service/systemd"
)

func TestAPatternMatchesOnlyUnitsOfItsOwnType(t *testing.T) {
	for _, c := range []struct{ pattern, allows, refuses string }{
		{"*", "cron.service worker@1.service", "reboot.target cron.timer docker.socket"},
		{"cron", "cron.service", "cron.timer anacron.service Cron.service"},
		{" worker@* ", `worker@1.service worker@a\x2db.service`, "worker.service workers@1.service"},
		{"worker@[1-3].service", "worker@2.service", "worker@4.service"},
		{`worker@a\x2db`, `worker@a\x2db.service`, "worker@ax2db.service"},
		{"app.*", "app.web.service", "app.timer app.target"},
		{"*.timer", "backup.timer", "backup.service"},
		{"workers.target", "workers.target", "workers.service"},
		{"", "", "cron.service"},
	} {
		list, err := ParseAllowlist([]string{c.pattern})
		if err != nil {
			t.Fatal(err)
		}
		for names, want := range map[string]bool{c.allows: true, c.refuses: false} {
			for name := range strings.FieldsSeq(names) {
				if err := list.check(name, systemd.Status{ID: name, DefaultDependencies: true}); (err == nil) != want {
					t.Errorf("%q and %s give %v", c.pattern, name, err)
				}
			}
		}
	}
}

func TestAUnitOfTheBootMustBeNamedInFull(t *testing.T) {
	unit := systemd.Status{ID: "networking.service"}
	if err := (Allowlist{"net*.service"}).check(unit.ID, unit); err == nil {
		t.Error("a wildcard matched")
	}
	if err := (Allowlist{unit.ID}).check(unit.ID, unit); err != nil {
		t.Error(err)
	}
}

func TestABadPatternIsRefusedWithItsRemedy(t *testing.T) {
	for pattern, says := range map[string]string{
		"worker@": "worker@*", "-x": "not a pattern", "a b": "not a pattern", "../a": "not a pattern", "*.mount": "may end in",
		"worker@[1": "[0-9]", "*.target": "in full",
	} {
		if _, err := ParseAllowlist([]string{pattern}); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("%q: want %q, got %v", pattern, says, err)
		}
	}
}

func FuzzParseAllowlist(f *testing.F) {
	f.Add("worker@[0-9]*")
	f.Add("*")
	f.Fuzz(func(t *testing.T, pattern string) {
		list, _ := ParseAllowlist([]string{pattern})
		if list.matches("home.mount") || list.matches("reboot.target") && list[0] != "reboot.target" {
			t.Errorf("%q matches too much", list)
		}
	})
}

func TestOnlyOraclesNewerServersAreAskedToValidate(t *testing.T) {
	for version, want := range map[string]bool{
		"mysqld  Ver 9.6.0 for Linux on x86_64":                 true,
		"mysqld  Ver 8.0.36-28 for Linux (Percona Server (GPL)": true,
		"mysqld  Ver 8.0.15 for Linux":                          false,
		"mysqld  Ver 5.7.44 for Linux":                          false,
		"mariadbd  Ver 10.11.19-MariaDB-0+deb12u1 for debian":   false,
		"": false,
	} {
		if hasValidateConfig(version) != want {
			t.Errorf("%q: want %v", version, want)
		}
	}
}

func TestATemplatesBareNameIsToldToNameAnInstance(t *testing.T) {
	const name = "worker.service"
	err := Allowlist{"worker@*.service"}.check(name, systemd.Status{ID: name})
	if err == nil || strings.Contains(err.Error(), "docker") || !strings.Contains(err.Error(), "worker@*") {
		t.Error(err)
	}
}

func TestAFailureQuotesItsErrorLinesFirst(t *testing.T) {
	err := failed("no start", 1, "0 [Note] InnoDB: ready\n0 [Warning] slow\n0 [ERROR] Unknown engine\n0 [ERROR] Aborting")
	if !strings.HasSuffix(err.Error(), "no start: 0 [ERROR] Unknown engine 0 [ERROR] Aborting 0 [Warning] slow") {
		t.Error(err)
	}
}
