//go:build unix

package ssl_test

import (
	"crypto"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/go-acme/lego/v5/acme"
	"github.com/go-acme/lego/v5/acme/api"

	"github.com/yakgate/yakgate/agent/commands/commandtest"
	"github.com/yakgate/yakgate/agent/internal/builtin/ssl"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/test/testbed/expect"
	"github.com/yakgate/yakgate/test/testbed/webserver"
)

// signIn asks the CA itself about the account in a file, or registers it.
func (r *rig) signIn(path string, request acme.Account) (*api.Core, acme.ExtendedAccount) {
	var stored struct{ Key string }
	must(r.t, json.Unmarshal(expect.Must(os.ReadFile(path)), &stored))
	block, _ := pem.Decode([]byte(stored.Key))
	key := expect.Must(x509.ParsePKCS8PrivateKey(block.Bytes)).(crypto.Signer)
	core := expect.Must(api.New(&http.Client{Transport: r.ca.Client.Transport}, "test", r.ca.SSL.DirectoryURL, "", key))
	return core, expect.Must(core.Accounts.New(r.t.Context(), request))
}

func (r *rig) onlyAccount() (*api.Core, acme.ExtendedAccount) {
	r.t.Helper()
	files := expect.Must(filepath.Glob(r.statePath("accounts", "*")))
	if len(files) != 1 || r.ca.Accounts() != 1 {
		r.t.Fatalf("the CA has %d accounts, and the agent has %q", r.ca.Accounts(), files)
	}
	return r.signIn(files[0], acme.Account{OnlyReturnExisting: true})
}

func TestAHostHasOneAccountWhateverAddressEachJobGives(t *testing.T) {
	t.Parallel()
	r := newRig(t, webserver.CAConfig{RenewalInfo: true})
	var jobs sync.WaitGroup
	for i := range 3 {
		jobs.Go(func() {
			if _, err := r.Run(t.Context(), new(commandtest.Job), issue, order(fmt.Sprintf("*.s%d.test", i), nil)); err != nil {
				t.Error(err)
			}
		})
	}
	jobs.Wait()
	contactIs := func(want string, got issued) {
		t.Helper()
		if _, account := r.onlyAccount(); !slices.Equal(account.Contact, []string{"mailto:" + want}) || got.Contact != want {
			t.Errorf("the CA has the contact %q, and the result %q; want %s", account.Contact, got.Contact, want)
		}
	}
	contactIs("first@a.test", r.issue("*.a.test", args{"email": "first@a.test"}))
	r.restart()
	second := r.issue("*.b.test", args{"email": "second@b.test"})
	contactIs("first@a.test", second)
	if !strings.Contains(second.output, "ssl.email") {
		t.Errorf("the job does not say that its address was not used: %q", second.output)
	}
	r.ca.SSL.Email = "ops@host.test"
	r.restart()
	contactIs("ops@host.test", r.issue("*.c.test", args{"email": "third@c.test"}))
}

func TestAContactThatTheCARefusesStopsNoOrder(t *testing.T) {
	t.Parallel()
	r := newRig(t, webserver.CAConfig{RenewalInfo: true})
	r.issue("*.a.test", args{"email": "ops@a.test"})
	r.ca.SSL.Email = "jürgen@a.test" // Pebble takes only ASCII.
	r.restart()
	if got := r.issue("*.b.test", nil); got.Contact != "ops@a.test" || !strings.Contains(got.output, "non-ASCII") {
		t.Errorf("got %+v", got)
	}
}

func TestAnAccountThatWasFiledUnderAnAddressIsTakenOver(t *testing.T) {
	t.Parallel()
	r := newRig(t, webserver.CAConfig{})
	file := func(email string, certificates int) string {
		sum := sha256.Sum256([]byte(r.ca.SSL.DirectoryURL + " " + strings.ToLower(email)))
		path := r.statePath("accounts", fmt.Sprintf("%x.json", sum[:12]))
		webserver.WriteFile(t, path, fmt.Sprintf(`{"format": 1, "key": %q}`, ssl.Make(t, nil, nil, nil).KeyPEM))
		for i := range certificates {
			name := fmt.Sprintf("%x-%d", sum[:4], i)
			webserver.WriteFile(t, r.statePath("certificates", name+".json"),
				fmt.Sprintf(`{"format": 1, "name": %q, "email": %q, "directory_url": %q}`, name, email, r.ca.SSL.DirectoryURL))
		}
		return path
	}
	file("forgotten@a.test", 3)
	r.signIn(file("Often@a.test", 2), acme.Account{TermsOfServiceAgreed: true, Contact: []string{"mailto:Often@a.test"}})
	r.signIn(file("once@a.test", 1), acme.Account{TermsOfServiceAgreed: true})
	for _, email := range []string{"new@a.test", "once@a.test"} {
		if got := r.issue("*."+email[:3]+".test", args{"email": email}); got.Contact != "Often@a.test" || r.ca.Accounts() != 2 {
			t.Errorf("the account of %q was used, and the CA has %d", got.Contact, r.ca.Accounts())
		}
	}
}

func TestAnAccountThatTheCAHasForgottenOrDeactivatedIsReplacedOnce(t *testing.T) {
	t.Parallel()
	for _, current := range []bool{false, true} {
		r := newRig(t, webserver.CAConfig{RenewalInfo: current})
		r.issue("*.a.test", args{"email": "ops@a.test"})
		core, account := r.onlyAccount()
		must(t, core.Accounts.Deactivate(t.Context(), account.Location))
		// The new account did not order the certificate that this order replaces.
		r.certificates.SetClock(70 * day)
		if got := r.issue("*.a.test", nil); got.Reused || got.Contact != "ops@a.test" {
			t.Errorf("after the deactivation: %+v", got)
		}
		r.restart()
		r.issue("*.b.test", nil)
		if r.ca.Accounts() != 2 {
			t.Errorf("the CA has %d accounts", r.ca.Accounts())
		}

		r.ca.Process.Kill()
		r.ca.Process.Restart() // Pebble keeps nothing.
		r.ca.Process.AwaitPort(strings.TrimSuffix(strings.TrimPrefix(r.ca.SSL.DirectoryURL, "https://"), "/dir"))
		before := r.ca.Accounts()
		r.issue("*.b.test", args{"force": true})
		r.issue("*.c.test", nil)
		if made := r.ca.Accounts() - before; made != 1 {
			t.Errorf("the CA that forgot has made %d accounts", made)
		}
	}
}

func TestAnExternalAccountIsBoundOnceAndItsKeyIsNotKept(t *testing.T) {
	t.Parallel()
	secret := []byte(strings.Repeat("\xfb\xff", 16))
	key := base64.RawURLEncoding.EncodeToString(secret)
	r := newRig(t, webserver.CAConfig{RenewalInfo: true, ExternalAccounts: map[string]string{"kid-1": key, "kid-2": key}})
	r.Refused(t, fault.InvalidArgs, "eab_kid: this CA requires", issue, order("*.a.test", nil))
	r.Refused(t, fault.InvalidArgs, "eab_hmac_key: is required with", issue, order("*.a.test", args{"eab_kid": "kid-1"}))
	r.Refused(t, fault.InvalidArgs, "eab_hmac_key: it is not base64", issue, order("*.a.test", args{"eab_kid": "kid-1", "eab_hmac_key": "no key!"}))
	r.Refused(t, fault.ExecutionFailed, "the CA refused the account", issue, order("*.a.test", args{"eab_kid": "kid-1", "eab_hmac_key": "A" + key[1:]}))

	// Some CAs show the key in plain base64.
	pasted := base64.StdEncoding.EncodeToString(secret)
	first := r.issue("*.a.test", args{"eab_kid": "kid-1", "eab_hmac_key": pasted + "\n"})
	if files := append(r.filesWith(key), r.filesWith(pasted)...); len(files) > 0 {
		t.Errorf("the key is in %q", files)
	}
	r.restart()
	r.certificates.SetClock(70 * day)
	if r.issue("*.a.test", args{"renew": first.Name}).Reused {
		t.Error("it was not renewed")
	}
	if other := r.issue("*.b.test", args{"eab_kid": "kid-2", "eab_hmac_key": key}); !strings.Contains(other.output, "eab_kid was not used") {
		t.Errorf("the job does not say that its binding was not used: %q", other.output)
	}
	r.onlyAccount()

	// Removing the account's key is how an operator moves to another binding.
	must(t, os.RemoveAll(r.statePath("accounts")))
	if moved := r.issue("*.c.test", args{"eab_kid": "kid-2", "eab_hmac_key": key}); strings.Contains(moved.output, "not used") || r.ca.Accounts() != 2 {
		t.Errorf("the CA has %d accounts: %q", r.ca.Accounts(), moved.output)
	}
}
