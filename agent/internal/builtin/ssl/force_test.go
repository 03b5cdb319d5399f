//go:build unix

package ssl_test

import (
	"crypto/x509"
	"encoding/pem"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/agent/commands/commandtest"
	"github.com/yakgate/yakgate/agent/internal/builtin/service"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/test/testbed/expect"
	"github.com/yakgate/yakgate/test/testbed/webserver"
)

func TestALeakedKeyIsReplacedAtOnceAndRevokedWhenNoSiteServesIt(t *testing.T) {
	t.Parallel()
	r := newRigOn(t, webserver.Start(t, service.Nginx), webserver.CAConfig{RenewalInfo: true})
	r.Must(t, create, args{"domain": "a.test"})
	leaked := r.issue("a.test", args{"auto_renew": true})
	use := args{"domain": "a.test", "artifact": leaked.Name}
	r.Must(t, apply, use)

	before := r.server.Files(t)
	if data := string(r.Must(t, issue, order("a.test", args{"force": true, "dry_run": true})).Data); !strings.Contains(data, `"would_change":true`) {
		t.Errorf("dry run: %s", data)
	}
	r.Refused(t, fault.WrongState, "a.test still", issue, order("a.test", args{"force": true, "revoke_replaced": true}))
	r.Refused(t, fault.NotFound, "no certificate", issue, order("b.test", args{"revoke_replaced": true}))
	r.server.Unchanged(t, before)

	fresh := r.issue("a.test", args{"force": true})
	publicKey := func(serial string) string {
		block, _ := pem.Decode([]byte(r.ca.Status(t, serial).Certificate))
		return string(expect.Must(x509.ParseCertificate(block.Bytes)).RawSubjectPublicKeyInfo)
	}
	if fresh.Name != leaked.Name || publicKey(fresh.Serial) == publicKey(leaked.Serial) {
		t.Fatalf("%+v was replaced by %+v", leaked, fresh)
	}
	if !slices.Equal(fresh.OutdatedSites, []string{"a.test"}) || !strings.Contains(fresh.summary, "SSL_APPLY") {
		t.Errorf("the result does not name the site with the old copy: %+v", fresh)
	}
	if got := r.described(); got.Serial != leaked.Serial || got.RenewAt == nil || got.RenewAt.AsTime().After(time.Now()) {
		t.Errorf("the old copy is not due: %v", got)
	}
	revoke := args{"revoke_replaced": true}
	r.Refused(t, fault.WrongState, "a.test still", issue, order("a.test", revoke))

	r.Must(t, apply, use)
	if got := r.described(); got.Serial != fresh.Serial || time.Until(got.RenewAt.AsTime()) < 50*day || !verified(t, r.server, "a.test", r.ca.Roots) {
		t.Errorf("after the apply: %v", got)
	}
	record := r.statePath("certificates", leaked.Name+".json")
	unrevoked := expect.Must(os.ReadFile(record))
	for range 2 { // The second time is as after a crash that followed the CA's answer.
		must(t, os.WriteFile(record, unrevoked, 0o600))
		if got := r.issue("a.test", revoke); !slices.Equal(got.Revoked, []string{leaked.Serial}) || got.Serial != fresh.Serial {
			t.Errorf("revoked %+v", got)
		}
	}
	const keyCompromise = 1
	if old := r.ca.Status(t, leaked.Serial); old.Status != "Revoked" || old.Reason != keyCompromise || r.ca.Status(t, fresh.Serial).Status != "Valid" {
		t.Errorf("the CA says %s, with the reason %d", old.Status, old.Reason)
	}
	if r.Must(t, issue, order("a.test", revoke)).Changed || strings.Count(string(expect.Must(os.ReadFile(record))), "BEGIN PRIVATE KEY") != 1 {
		t.Error("a repeat changed something, or the old key was kept")
	}
}

func TestAForcedJobGetsOneCertificateWhereverItIsKilled(t *testing.T) {
	t.Parallel()
	r := newRig(t, webserver.CAConfig{RenewalInfo: true})
	force := args{"force": true}
	for _, step := range []string{"check", "challenge", "finalize", "store"} {
		domain := "*." + step + ".test"
		old, before := r.issue(domain, nil), r.ca.Issued()
		r.Crash(t, step, issue, order(domain, force))
		r.restart()
		resumed := r.issueAs(&commandtest.Job{Resume: true}, domain, force)
		// This is as after a kill between the command's end and the journal's entry.
		again := r.issueAs(&commandtest.Job{Resume: true}, domain, force)
		if signed := r.ca.Issued() - before; signed != 1 || resumed.Serial == old.Serial || again.Serial != resumed.Serial || again.Reused {
			t.Errorf("after a kill at %s the CA signed %d: %+v, then %+v", step, signed, resumed, again)
		}
	}
	if left, _ := os.ReadDir(r.statePath("orders")); len(left) > 0 {
		t.Errorf("left %v", left)
	}
}

func TestACertificateThatWasSignedForAFailedJobIsNotOrderedAgain(t *testing.T) {
	t.Parallel()
	r := newRig(t, webserver.CAConfig{RenewalInfo: true})
	signed := func(want int, after string) {
		t.Helper()
		if got := r.ca.Issued(); got != want {
			t.Fatalf("after %s the CA has signed %d, want %d", after, got, want)
		}
	}
	r.Crash(t, "store", issue, order("*.a.test", nil))
	path := expect.Must(filepath.Glob(r.statePath("orders", "*")))[0]
	leftover := expect.Must(os.ReadFile(path))
	first := r.issue("*.a.test", nil)
	signed(1, "another job")

	// This is as after a kill between the saving of the certificate and the removal of its order.
	must(t, os.WriteFile(path, leftover, 0o600))
	r.ca.SuggestWindow(t, first.Serial, time.Now().Add(-time.Hour), time.Now())
	r.certificates.SetClock(7 * time.Hour)
	r.issue("*.a.test", nil)
	signed(2, "a renewal")

	r.certificates.SetClock(0)
	r.Crash(t, "store", issue, order("*.a.test", args{"force": true}))
	r.issue("*.a.test", args{"force": true})
	signed(4, "force, which trusts no key that was on the disk")

	r.Crash(t, "store", issue, order("*.b.test", nil))
	r.certificates.SetClock(30 * day)
	r.issue("*.b.test", nil)
	signed(6, "a month")

	outage := func(step string) {
		if step == "finalize" {
			r.ca.Process.Kill()
		}
	}
	_, err := r.Run(t.Context(), &commandtest.Job{OnStep: outage}, issue, order("*.c.test", nil))
	if left, _ := os.ReadDir(r.statePath("orders")); err == nil || len(left) != 1 {
		t.Errorf("an outage of the CA gave %v, and left the orders %v", err, left)
	}
}
