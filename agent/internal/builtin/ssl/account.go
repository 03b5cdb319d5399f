package ssl

import (
	"cmp"
	"context"
	"crypto"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/go-acme/lego/v5/acme"

	"github.com/yakgate/yakgate/agent/internal/undo"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// account is the stored key of an ACME account. A CA finds the account by its key, so nothing else is needed.
type account struct {
	Format int    `json:"format"`
	Key    string `json:"key"`
}

// registration says which account the host uses at one CA. It is written only when the CA has confirmed the account.
type registration struct {
	Format int `json:"format"`
	// Account is the name of a file in the folder of accounts.
	Account  string `json:"account"`
	Contact  string `json:"contact"`
	EABKeyID string `json:"eab_kid,omitempty"`
}

// accountState is what a CA knows of an account's key.
type accountState int

const (
	accountUnknown accountState = iota
	accountValid
	accountDeactivated
)

// accountError reports that the CA refused to find or make the account.
type accountError struct{ error }

func (e accountError) Unwrap() error { return e.error }

// fileFor names a file that belongs to a CA. The label tells one CA's files apart.
// v0.1.0 used the account's contact address as the label.
func fileFor(directory, label string) string {
	sum := sha256.Sum256([]byte(directory + " " + strings.ToLower(label)))
	return fmt.Sprintf("%x.json", sum[:12])
}

func (c *Certificates) accountPath(file string) string { return filepath.Join(c.dir, "accounts", file) }

func (c *Certificates) registrationPath(directory string) string {
	return filepath.Join(c.dir, "registrations", fileFor(directory, ""))
}

// contact is the contact address of the host's account at a CA, or "" if none is recorded.
func (c *Certificates) contact(directory string) string {
	var r registration
	_, _ = undo.ReadJSON(c.registrationPath(directory), format, &r) // The next order reports a damaged record.
	return r.Contact
}

// signIn connects p to the CA as the host's account. It registers an account only if the CA accepts none that the
// host has.
func (p *acmeOrder) signIn(ctx context.Context) error {
	path := p.registrationPath(p.want.Directory)
	var stored registration
	found, err := undo.ReadJSON(path, format, &stored)
	if err != nil {
		return err
	}
	candidates := []registration{stored}
	if !found {
		candidates = p.earlierAccounts()
	}
	chosen, state, err := p.findAccount(ctx, candidates)
	if err != nil {
		return err
	}
	contact := cmp.Or(p.cfg.Email, chosen.Contact, p.want.Email)
	switch {
	case state != accountValid:
		if state == accountDeactivated {
			fmt.Fprintln(p.job.Stdout(), "the CA has deactivated the host's account, so a new one is made")
			// The name is derived, so that a job that is killed before it records the account finds the same key again.
			chosen.Account = fileFor(p.want.Directory, "after "+chosen.Account)
		}
		chosen.EABKeyID = p.args.EABKeyID
		err = p.register(ctx, chosen.Account, contact)
	case contact != chosen.Contact:
		contact = p.changeContact(ctx, chosen.Contact, contact)
	}
	if err != nil {
		return accountError{err}
	}
	chosen.Format, chosen.Contact = format, contact
	p.describeAccount(chosen)
	if chosen == stored {
		return nil
	}
	return undo.WriteJSON(path, chosen)
}

// changeContact returns the contact that the account has afterwards. A failure is only reported, because every
// certificate of the host depends on this account.
func (p *acmeOrder) changeContact(ctx context.Context, from, to string) string {
	if _, err := p.ca.Accounts.Update(ctx, p.ca.GetKID(), acme.Account{Contact: mailto(to)}); err != nil {
		fmt.Fprintf(p.job.Stderr(), "warning: the CA did not take the contact %s: %s\n", to, shorten(err))
		return from
	}
	return to
}

// describeAccount tells the job's caller which account is used, and which args have no effect on it.
func (p *acmeOrder) describeAccount(r registration) {
	out := p.job.Stdout()
	fmt.Fprintf(out, "the host's account is %.300q, with its key in %s\n", p.ca.GetKID(), p.accountPath(r.Account))
	if p.args.Email != "" && r.Contact != "" && !strings.EqualFold(p.args.Email, r.Contact) {
		fmt.Fprintf(out, "email was not sent to the CA: the account has a contact already, which the agent's setting ssl.email changes\n")
	}
	if p.args.EABKeyID != "" && p.args.EABKeyID != r.EABKeyID {
		fmt.Fprintf(out, "eab_kid was not used: only a new account can be bound, and the host has one at this CA\n")
	}
}

// earlierAccounts lists the accounts that the host may have at a CA for which it has no registration. The account with
// the most certificates comes first. The last entry has no address, and is where a new account is filed.
func (p *acmeOrder) earlierAccounts() (accounts []registration) {
	certificates := map[string]int{p.want.Email: 0}
	for _, cert := range p.store.list() {
		if cert.Directory == p.want.Directory {
			certificates[cert.Email]++
		}
	}
	byUse := func(a, b string) int { return cmp.Or(certificates[b]-certificates[a], strings.Compare(a, b)) }
	for _, email := range slices.SortedFunc(maps.Keys(certificates), byUse) {
		file := fileFor(p.want.Directory, email)
		if _, err := os.Stat(p.accountPath(file)); err == nil && len(accounts) < ACMEEarlierAccounts {
			accounts = append(accounts, registration{Account: file, Contact: email})
		}
	}
	return append(accounts, registration{Account: fileFor(p.want.Directory, "")})
}

// findAccount returns the first of the candidates that is valid, and leaves p signed in as it. If none is valid, it
// returns the first that can still be registered, or else the last.
func (p *acmeOrder) findAccount(ctx context.Context, candidates []registration) (registration, accountState, error) {
	var unknown []registration
	for _, r := range candidates {
		state, err := p.lookUpAccount(ctx, r.Account)
		if err != nil || state == accountValid {
			return r, state, err
		}
		if state == accountUnknown {
			unknown = append(unknown, r)
		}
	}
	if len(unknown) > 0 {
		return unknown[0], accountUnknown, nil
	}
	return candidates[len(candidates)-1], accountDeactivated, nil
}

func (p *acmeOrder) lookUpAccount(ctx context.Context, file string) (accountState, error) {
	key, err := p.accountKey(file)
	if key == nil {
		return accountUnknown, err
	}
	p.ca, err = p.transport.connect(p.want.Directory, key)
	if err != nil {
		return accountUnknown, err
	}
	known, err := p.ca.Accounts.New(ctx, acme.Account{OnlyReturnExisting: true})
	switch kind := problemType(err); {
	case kind == acme.AccountDoesNotExistErrorType || kind == acme.ExternalAccountRequiredErrorType:
		return accountUnknown, nil
	case kind == acme.UnauthorizedErrorType || known.Status == acme.StatusDeactivated:
		return accountDeactivated, nil
	case err != nil:
		return accountUnknown, accountError{err}
	}
	return accountValid, nil
}

// register registers the key in a file, which it makes if need be. A CA that knows the key returns its account.
func (p *acmeOrder) register(ctx context.Context, file, contact string) error {
	key, err := p.accountKey(file)
	if key == nil && err == nil {
		key, err = p.newAccountKey(file)
	}
	if err != nil {
		return err
	}
	p.ca, err = p.transport.connect(p.want.Directory, key)
	if err != nil {
		return err
	}
	request := acme.Account{TermsOfServiceAgreed: true, Contact: mailto(contact)}
	if p.args.EABKeyID != "" {
		_, err = p.ca.Accounts.NewEAB(ctx, request, p.args.EABKeyID, p.args.EABHMACKey)
		return err
	}
	_, err = p.ca.Accounts.New(ctx, request)
	if problemType(err) == acme.ExternalAccountRequiredErrorType {
		return fault.Field("eab_kid", "this CA requires external account binding for a new account; give the eab_kid and eab_hmac_key that it issued to you")
	}
	return err
}

func mailto(email string) []string {
	if email == "" {
		return nil
	}
	return []string{"mailto:" + email}
}

// accountKey returns nil if there is no such file.
func (c *Certificates) accountKey(file string) (crypto.Signer, error) {
	var stored account
	if found, err := undo.ReadJSON(c.accountPath(file), format, &stored); !found {
		return nil, err
	}
	key, err := parseKey(stored.Key)
	if err != nil {
		return nil, fault.New(fault.WrongState, "the account's key in %s: %w", c.accountPath(file), err)
	}
	return key, nil
}

func (c *Certificates) newAccountKey(file string) (crypto.Signer, error) {
	key, text, err := newKey()
	if err != nil {
		return nil, err
	}
	return key, undo.WriteJSON(c.accountPath(file), account{Format: format, Key: text})
}

// problemType is the type of the CA's refusal, or "" if err is not one.
func problemType(err error) string {
	if problem, ok := errors.AsType[*acme.ProblemDetails](err); ok {
		return problem.Type
	}
	return ""
}
