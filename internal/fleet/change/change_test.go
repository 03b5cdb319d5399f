package change

import (
	"fmt"
	"maps"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

func wantDetails(t *testing.T, s *Set, want map[string]string) {
	t.Helper()
	if got := s.Details(); !maps.Equal(got, want) {
		t.Errorf("the details are\n%q, want\n%q", got, want)
	}
}

func TestAChangeOfStateKeepsItsOldDetails(t *testing.T) {
	wantDetails(t, OfState(apiv1.AgentState_AGENT_STATE_ONLINE, apiv1.AgentState_AGENT_STATE_REVOKED, "sold"), map[string]string{
		"previous": "AGENT_STATE_ONLINE", "reason": "sold", "previous_state": "AGENT_STATE_ONLINE", "state": "AGENT_STATE_REVOKED",
		"changes": "state", "summary": "the agent went from online to revoked: sold",
	})
}

func TestEachServiceAndTheVersionSayWhatTheyWere(t *testing.T) {
	type states = map[string]agentv1.ServiceState
	const up, down = agentv1.ServiceState_SERVICE_STATE_RUNNING, agentv1.ServiceState_SERVICE_STATE_STOPPED
	before := Status{"v1", states{"nginx": up, "php-fpm": up, "php8.1-fpm": up}}
	wantDetails(t, OfStatus(before, Status{"v2", states{"nginx": up, "php-fpm": down}}), map[string]string{
		"changed": "services", "changes": "agent_version,services", "agent_version": "v2", "previous_agent_version": "v1",
		"service.php-fpm": "SERVICE_STATE_STOPPED", "previous_service.php-fpm": "SERVICE_STATE_RUNNING",
		"service.php8.1-fpm": "SERVICE_STATE_ABSENT", "previous_service.php8.1-fpm": "SERVICE_STATE_RUNNING",
		"summary": "agent version went from v1 to v2; php-fpm went from running to stopped; php8.1-fpm went from running to absent",
	})
	if s := OfStatus(Status{}, Status{Services: states{"ols": agentv1.ServiceState_SERVICE_STATE_ABSENT}}); !s.Routine() {
		t.Errorf("a service that the host never had gives %q", s.Details())
	}
}

func hostOf(a *apiv1.Agent, inventory *agentv1.Host) Host {
	return Host{&recordv1.Agent{Agent: a}, inventory}
}

func TestAChangeOfTheHostNamesEachItem(t *testing.T) {
	certificate := func(serial string, year int) []*agentv1.SiteCertificate {
		until := timestamppb.New(time.Date(year, 1, 1, 0, 0, 0, 0, time.UTC))
		return []*agentv1.SiteCertificate{{Name: "shop", Serial: serial, NotAfter: until, AutoRenew: true}}
	}
	before := hostOf(&apiv1.Agent{Capabilities: []string{"apache", "shell"}, Facts: map[string]string{"kernel": "6.1", "os": "linux"}},
		&agentv1.Host{Sites: []*agentv1.Site{{Domain: "old.test", Kind: "php"}}, Certificates: certificate("01", 2030)})
	after := hostOf(&apiv1.Agent{Capabilities: []string{"nginx", "shell"}, Facts: map[string]string{"kernel": "6.2", "os": "linux"}},
		&agentv1.Host{Certificates: certificate("02", 2031)})
	const was, is = "not_after=2030-01-01T00:00:00Z serial=01 auto_renew=true", "not_after=2031-01-01T00:00:00Z serial=02 auto_renew=true"
	wantDetails(t, OfHost(before, after), map[string]string{
		"changed": "host", "changes": "capabilities,sites,certificates,facts",
		"capabilities": "nginx,shell", "previous_capabilities": "apache,shell", "capabilities_added": "nginx", "capabilities_removed": "apache",
		"site.old.test": "", "previous_site.old.test": "kind=php",
		"certificate.shop": is, "previous_certificate.shop": was,
		"fact.kernel": "6.2", "previous_fact.kernel": "6.1",
		"summary": "capabilities added: nginx; capabilities removed: apache; site old.test is gone; " +
			"certificate shop went from " + was + " to " + is + "; fact kernel went from 6.1 to 6.2",
	})
}

func TestANewInstanceIDIsRoutine(t *testing.T) {
	wantDetails(t, OfHost(hostOf(&apiv1.Agent{InstanceId: "a"}, nil), hostOf(&apiv1.Agent{InstanceId: "b"}, nil)), map[string]string{
		"changed": "host", "capabilities": "", "changes": "", "routine": "true", "instance_id": "b", "previous_instance_id": "a",
		"summary": "a routine report, with nothing to act on",
	})
}

func TestAHugeChangeMakesABoundedEvent(t *testing.T) {
	inventory := new(agentv1.Host)
	for i := range 1000 {
		inventory.Sites = append(inventory.Sites, &agentv1.Site{Domain: fmt.Sprint(i, ".test"), Aliases: []string{strings.Repeat("é", 2000)}})
	}
	details := OfHost(hostOf(nil, nil), hostOf(nil, inventory)).Details()
	if size := len(fmt.Sprint(details)); size > 48<<10 || details["omitted"] != "968" || !strings.HasSuffix(details["summary"], "and 995 more") {
		t.Errorf("the details have %d bytes, and omit %s items", size, details["omitted"])
	}
}
