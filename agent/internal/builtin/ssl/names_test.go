//go:build unix

package ssl_test

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/agent/internal/builtin/service"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/test/testbed/webserver"
)

func TestARenewalLeavesOutTheNamesThatNoSiteHas(t *testing.T) {
	t.Parallel()
	r := newRigOn(t, webserver.Start(t, service.Nginx), webserver.CAConfig{})
	both := []string{"e.test", "shop.a.test"}
	withAlias := args{"domain": "e.test", "aliases": both[1:]}
	r.Must(t, create, withAlias)
	first := r.issue("", args{"domains": both, "auto_renew": true})
	use := args{"domain": "e.test", "artifact": first.Name}
	r.Must(t, apply, use)
	r.Must(t, create, args{"domain": "e.test"})
	// renew sends what the gateway sends.
	renew := func() issued { return r.issue("", args{"domains": r.described().Domains, "renew": first.Name}) }
	if got := renew(); !got.Reused || strings.Contains(got.summary, "shop.a.test") {
		t.Errorf("before it was due: %+v", got)
	}

	r.certificates.SetClock(61 * day)
	second := renew()
	if second.Name != first.Name || second.Reused || !strings.Contains(second.summary, "leaves out shop.a.test") {
		t.Fatalf("renewed as %+v", second)
	}
	r.certificates.SetClock(0)
	if again := renew(); again.Serial != second.Serial {
		t.Errorf("an attempt before the apply gave %+v", again)
	}
	r.Must(t, apply, use)
	if got := r.described(); !slices.Equal(got.Domains, both[:1]) || !got.AutoRenew || !verified(t, r.server, "e.test", r.ca.Roots) {
		t.Errorf("after the apply: %v", got)
	}
	r.Refused(t, fault.InvalidArgs, "leave it out of domains", issue, args{"domains": both})
	r.Refused(t, fault.InvalidArgs, "domains: ", issue, args{"domains": []string{"other.test"}, "renew": first.Name})

	r.Must(t, create, withAlias)
	renew()
	r.Must(t, apply, use)
	if !verified(t, r.server, "shop.a.test", r.ca.Roots) {
		t.Error("the name did not return with its alias")
	}

	r.Must(t, remove, args{"domain": "e.test", "purge": true})
	r.Refused(t, fault.InvalidArgs, "no site of the agent's answers", issue, args{"domains": both, "renew": first.Name, "force": true})
	must(t, os.Remove(r.statePath("certificates", first.Name+".json")))
	r.restart()
	if left := r.Host().Certificates; len(left) > 0 {
		t.Errorf("after its file was removed: %v", left)
	}
}

func TestForceAccountsForEveryCertificateThatSitesServeForItsNames(t *testing.T) {
	t.Parallel()
	r := newRigOn(t, webserver.Start(t, service.Nginx), webserver.CAConfig{RenewalInfo: true})
	both := []string{"a.test", "www.a.test"}
	r.Must(t, create, args{"domain": "a.test", "aliases": both[1:]})
	served := r.issue("", args{"domains": both})
	use := args{"domain": "a.test", "artifact": served.Name}
	r.Must(t, apply, use)
	for _, arg := range []string{"force", "revoke_replaced"} {
		if got := r.issue("a.test", args{arg: true}); !strings.Contains(got.summary, "warning: ") || !strings.Contains(got.summary, served.Name) {
			t.Errorf("%s for other domains: %s", arg, got.summary)
		}
	}

	r.certificates.SetClock(85 * day)
	unapplied := r.issue("", args{"domains": both})
	r.certificates.SetClock(0)
	if got := r.issue("", args{"domains": both, "force": true}); unapplied.Reused || strings.Contains(got.summary, "warning") {
		t.Fatalf("%+v was replaced by %+v", unapplied, got)
	}
	revoke := args{"domains": both, "revoke_replaced": true}
	if e := r.Refused(t, fault.WrongState, "a.test still", issue, revoke); strings.Contains(e.Message, "force") {
		t.Errorf("the error asks for force again: %s", e.Message)
	}
	r.Must(t, apply, use)
	r.issue("", revoke)
	for _, old := range []issued{served, unapplied} {
		if status := r.ca.Status(t, old.Serial).Status; status != "Revoked" {
			t.Errorf("%s is %s", old.Serial, status)
		}
	}
}

func TestAChallengeThatAnotherServerBlockAnswersNamesTheRemedy(t *testing.T) {
	t.Parallel()
	r := newRigOn(t, webserver.Start(t, service.Nginx), webserver.CAConfig{})
	r.Must(t, create, args{"domain": "a.test"})
	webserver.WriteFile(t, r.server.IncludeDir+"/0.conf", "server { listen "+r.server.HTTPAddr()+"; server_name a.test; return 200 other; }\n")
	r.Must(t, "SITE_CREATE", args{"domain": "b.test"})
	r.Refused(t, fault.ExecutionFailed, "repeat the site's SITE_CREATE", issue, order("a.test", nil))
}
