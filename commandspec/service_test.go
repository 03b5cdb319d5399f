package commandspec

import (
	"strings"
	"testing"
)

func TestAServiceIsAKnownNameOrAUnitsName(t *testing.T) {
	for typed, want := range map[string]string{
		"cron": "cron.service", "Worker@1": "Worker@1.service", "worker@1.service": "worker@1.service",
		"backup.timer": "backup.timer", `vpn@a\x2db`: `vpn@a\x2db.service`, "shop.example.com": "shop.example.com.service",
		"redis2": "redis2.service", "ngnix.service": "ngnix.service",
	} {
		if got, err := UnitName(typed); got != want || err != nil || (ServiceArgs{Service: typed}).check() != nil {
			t.Errorf("%q gives %q, %v", typed, got, err)
		}
	}
	for _, typed := range []string{
		"", "--all", "-x.service", ".service", "worker@", "worker@.service", "@1", "worker@*", "a b", "a\nb", "../a",
		"/dev/sda", "home.mount", "init.scope", "é", strings.Repeat("a", 248), "ngnix",
	} {
		if (ServiceArgs{Service: typed}).check() == nil {
			t.Errorf("%q is accepted", typed)
		}
	}
}

func FuzzUnitName(f *testing.F) {
	f.Add("worker@1.service")
	f.Fuzz(func(t *testing.T, typed string) {
		name, err := UnitName(typed)
		if err != nil {
			return
		}
		if again, _ := UnitName(name); again != name || name[0] == '-' || strings.ContainsAny(name, "*?[/ \n") {
			t.Errorf("got %q, and then %q", name, again)
		}
	})
}
