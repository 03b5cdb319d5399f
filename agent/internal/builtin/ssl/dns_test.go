//go:build unix

package ssl_test

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/yakgate/yakgate/agent/commands/commandtest"
	"github.com/yakgate/yakgate/agent/internal/builtin/ssl"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
	"github.com/yakgate/yakgate/test/testbed/webserver"
)

const dnsToken = "token-of-the-dns-provider"

// newRigWithProvider has a hook that prints its environment, and works only with the token.
func newRigWithProvider(t *testing.T) *rig {
	r := newRig(t, webserver.CAConfig{})
	hook := string(expect.Must(os.ReadFile(r.ca.SSL.DNSHook)))
	webserver.WriteFile(t, r.ca.SSL.DNSHook, strings.Replace(hook, "\n", "\nenv\n[ \"$YAKGATE_DNS_TOKEN\" = "+dnsToken+" ] || exit 7\n", 1))
	return r
}

func TestDNSCredentialsReachOnlyTheHookAndOnlyUnderAPrefix(t *testing.T) {
	t.Parallel()
	r := newRigWithProvider(t)
	credentials := args{"dns_credentials": args{"TOKEN": dnsToken, "PATH": "/nowhere", "BASH_ENV": "/nowhere"}}
	r.Refused(t, fault.ExecutionFailed, "exited with 7", issue, order("*.a.test", nil))
	r.Refused(t, fault.InvalidArgs, "dns_credentials: ", issue, order("a.test", args{"dns_credentials": args{"A=B": "c"}}))
	r.Refused(t, fault.InvalidArgs, "dns_credentials: ", issue, order("a.test", args{"dns_credentials": args{"A": "b\x00c"}}))
	r.Refused(t, fault.InvalidArgs, "dns_credentials: ", issue, order("a.test", args{"dns_credentials": args{"A": "b"}, "challenge": "http-01"}))

	r.Crash(t, "validate", issue, order("a.test", credentials))
	if files := r.filesWith(dnsToken); len(files) > 0 {
		t.Errorf("in mid-job the token is in %q", files)
	}
	lines := strings.Split(r.issueAs(&commandtest.Job{Resume: true}, "a.test", credentials).output, "\n")
	if !slices.Contains(lines, "YAKGATE_DNS_PATH=***") || slices.Contains(lines, "PATH=***") || slices.Contains(lines, "BASH_ENV=***") {
		t.Errorf("the hook's environment was %q", lines)
	}
	if log := string(expect.Must(os.ReadFile(r.ca.HookLog))); strings.Count(log, "cleanup") != 2 || len(r.filesWith(dnsToken)) > 0 {
		t.Errorf("the token is in %q, and the hook was run as:\n%s", r.filesWith(dnsToken), log)
	}
	r.Refused(t, fault.InvalidArgs, "keep_dns_credentials: ", issue, order("a.test", args{"auto_renew": true}))
	r.issue("a.test", args{"auto_renew": true, "keep_dns_credentials": false})
}

func TestDNSCredentialsAreKeptForRenewalOnlyOnRequest(t *testing.T) {
	t.Parallel()
	r := newRigWithProvider(t)
	token := args{"TOKEN": dnsToken}
	keep := args{"dns_credentials": token, "auto_renew": true, "keep_dns_credentials": true}
	r.Refused(t, fault.InvalidArgs, "keep_dns_credentials: ", issue, order("a.test", args{"dns_credentials": token, "auto_renew": true}))
	r.Refused(t, fault.InvalidArgs, "keep_dns_credentials: ", issue, order("a.test", args{"dns_credentials": token, "keep_dns_credentials": true}))
	r.Refused(t, fault.InvalidArgs, "keep_dns_credentials: ", issue, order("*.a.test", args{"auto_renew": true, "keep_dns_credentials": true}))
	name := r.issue("a.test", keep).Name
	keptIn := func(want int) {
		t.Helper()
		if files := r.filesWith(dnsToken); len(files) != want {
			t.Fatalf("the token is in %q", files)
		}
	}
	keptIn(1)
	if mode := expect.Must(os.Stat(r.statePath("certificates", name+".json"))).Mode(); mode.Perm() != 0o600 {
		t.Errorf("its file has the mode %s", mode)
	}
	r.Refused(t, fault.ExecutionFailed, "exited with 7", issue, order("a.test", args{"dns_credentials": args{"TOKEN": "mistyped"}, "force": true}))
	r.Refused(t, fault.ExecutionFailed, "exited with 7", issue, order("*.other.test", nil))

	r.restart()
	r.certificates.SetClock(70 * day)
	if got := r.issue("a.test", args{"renew": name}); got.Reused || !strings.Contains(got.output, "YAKGATE_DNS_TOKEN=***") {
		t.Errorf("the renewal gave %+v", got)
	}
	r.certificates.SetClock(0)
	for _, drop := range []args{{"keep_dns_credentials": false}, {"auto_renew": false}} {
		r.issue("a.test", drop)
		keptIn(0)
		if result := r.Must(t, issue, order("a.test", keep)); !result.Changed || strings.Contains(string(result.Data), dnsToken) {
			t.Errorf("keeping them again gave %+v", result)
		}
	}
	r.certificates.SetClock(100 * day)
	r.certificates.WorkOnce(t.Context())
	keptIn(1)
	r.certificates.SetClock(200 * day)
	r.certificates.WorkOnce(t.Context())
	keptIn(0)
}

// expiringContext reports a deadline that is a moment away, once after expiring is set. It never ends.
type expiringContext struct {
	context.Context
	expiring atomic.Bool
}

func (c *expiringContext) Deadline() (time.Time, bool) {
	return time.Now().Add(time.Millisecond), c.expiring.Swap(false)
}

func TestTheCAIsAskedOnlyWhenEveryNameServerHasTheRecord(t *testing.T) {
	t.Parallel()
	servers := testbed.Knot(t, map[string]string{"a.test": ""})
	r := newRig(t, webserver.CAConfig{RenewalInfo: true, DNSAddr: servers.Secondary.Addr})
	webserver.WriteFile(t, r.ca.SSL.DNSHook, fmt.Sprintf(`#!/bin/sh -e
echo "$@" >>'%s'
knotc() { %s "$@"; }
knotc zone-begin a.test
if [ "$1" = present ]; then knotc zone-set a.test "$2" 60 TXT "\"$3\""; else knotc zone-unset a.test "$2" TXT "\"$3\""; fi
knotc zone-commit a.test
`, r.ca.HookLog, strings.Join(servers.Primary.Control, " ")))
	withTimeout := func(timeout time.Duration) {
		r.ca.SSL.DNSTimeout = timeout
		r.restart()
		r.certificates.SetNameServerPort(servers.Port)
	}
	both := args{"domains": []string{"*.a.test", "a.test"}}

	withTimeout(time.Nanosecond)
	e := r.Refused(t, fault.ExecutionFailed, "has not reached ns2.a.test", issue, both)
	log := string(expect.Must(os.ReadFile(r.ca.HookLog)))
	if strings.Contains(e.Message, "ns1") || !e.Retryable || strings.Contains(r.ca.Process.Log(), "POST /chalZ") || strings.Count(log, "cleanup") != 2 {
		t.Errorf("got %+v, and the hook was run as:\n%s", e, log)
	}

	withTimeout(time.Hour)
	soon := &expiringContext{Context: t.Context()}
	expire := func(step string) { soon.expiring.Store(step == "propagate") }
	if _, err := r.Run(soon, &commandtest.Job{OnStep: expire}, issue, both); err == nil || !strings.Contains(err.Error(), "raise the job's timeout") {
		t.Errorf("near the job's timeout: %v", err)
	}

	job, done := new(commandtest.Job), make(chan error)
	go func() { done <- expect.Err(r.Run(t.Context(), job, issue, both)) }()
	testbed.Eventually(t, "the job to wait", func() bool {
		stdout, _ := job.Output()
		return strings.Contains(stdout, "waiting for ns2.a.test")
	})
	servers.Transfer(t)
	must(t, <-done)

	// A certificate that exists must not expire because of the check, so the CA has the last word.
	withTimeout(time.Nanosecond)
	both["force"] = true
	e = r.Refused(t, fault.ExecutionFailed, "has not reached ns2.a.test", issue, both)
	if e.Details["acme_type"] == "" || e.Details["reason"] != "dns_lagging" || !e.Retryable {
		t.Errorf("a replacement gave %+v", e)
	}
}

func TestAHostWithAPrivateViewOfTheZoneGetsItsCertificates(t *testing.T) {
	t.Parallel()
	private := testbed.Knot(t, map[string]string{"a.test": ""})
	r := newRig(t, webserver.CAConfig{}) // The hook writes to the server that the CA asks.
	r.ca.SSL.DNSResolvers, r.ca.SSL.DNSTimeout = []string{private.Primary.Addr}, time.Nanosecond
	r.restart()
	r.certificates.SetNameServerPort(private.Port)
	first := r.issue("*.a.test", nil)
	r.certificates.SetClock(70 * day)
	for _, got := range []issued{first, r.issue("*.a.test", args{"renew": first.Name})} {
		if got.Reused || !strings.Contains(got.output, "ssl.dns_resolvers") {
			t.Errorf("got %+v", got)
		}
	}
}

// An operator of v0.1.0 has chosen dns_wait to fit in the job's timeout, with no time for a check beside it.
func TestTheTimeOfTheCheckCountsTowardsTheFixedWait(t *testing.T) {
	t.Parallel()
	r := newRig(t, webserver.CAConfig{})
	r.ca.SSL.DNSWait = time.Hour
	r.restart()
	ctx, cancel := context.WithTimeout(t.Context(), testbed.Timeout)
	defer cancel()
	slowCheck := func(step string) {
		if step == "propagate" {
			r.certificates.SetClock(time.Hour)
		}
	}
	must(t, expect.Err(r.Run(ctx, &commandtest.Job{OnStep: slowCheck}, issue, order("*.a.test", nil))))
}

func TestASettingForCertificatesThatCannotWorkIsNamed(t *testing.T) {
	for key, config := range map[string]ssl.Config{
		"ssl.email":         {Email: "Ops <ops@a.test>"},
		"ssl.dns_resolvers": {DNSResolvers: []string{"127.0.0.1", "ns.a.test"}},
		"ssl.dns_timeout":   {DNSTimeout: -time.Second},
	} {
		expect.Fault(t, config.Validate(), fault.InvalidArgs, key)
	}
	must(t, ssl.Config{Email: "ops@a.test", DNSResolvers: []string{"127.0.0.1", "[::1]:5353"}}.Validate())
}
