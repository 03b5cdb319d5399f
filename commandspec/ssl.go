package commandspec

import (
	"encoding/base64"
	"maps"
	"net/mail"
	"net/url"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// The ways to prove control of a domain to a CA.
const (
	ChallengeHTTP = "http-01"
	ChallengeDNS  = "dns-01"
)

// SSLIssueArgs are the args of SSL_ISSUE.
type SSLIssueArgs struct {
	Domains      []string `json:"domains"`
	Email        string   `json:"email"`
	DirectoryURL string   `json:"directory_url"`
	Challenge    string   `json:"challenge"`
	// AutoRenew is nil to leave a certificate's setting as it is.
	AutoRenew *bool `json:"auto_renew"`
	// Renew names the certificate whose email, directory and challenge apply.
	Renew  string `json:"renew"`
	DryRun bool   `json:"dry_run"`
	// Force orders a new key and certificate even if the stored one is not due.
	Force bool `json:"force,omitempty"`
	// RevokeReplaced revokes the certificates that Force has replaced.
	RevokeReplaced bool `json:"revoke_replaced,omitempty"`
	// EABKeyID and EABHMACKey bind a new account to an account that the caller has with the CA.
	EABKeyID   string `json:"eab_kid,omitempty"`
	EABHMACKey string `json:"eab_hmac_key,omitempty"`
	// DNSCredentials are secrets for the DNS hook, by name.
	DNSCredentials map[string]string `json:"dns_credentials,omitempty"`
	// KeepDNSCredentials is nil to go on keeping a certificate's credentials, or not keeping them.
	KeepDNSCredentials *bool `json:"keep_dns_credentials,omitempty"`
}

// ParseSSLIssue validates and normalises the args, and sorts the domains.
func ParseSSLIssue(args []byte) (SSLIssueArgs, error) {
	a, err := unmarshalArgs[SSLIssueArgs](args)
	if err != nil {
		return a, err
	}
	a.Domains, err = domainsField("domains", a.Domains)
	if err != nil {
		return a, err
	}
	if len(a.Domains) == 0 {
		return a, fault.Field("domains", "name at least one domain")
	}
	a.Email = strings.Trim(a.Email, " ")
	if a.Email != "" {
		if address, err := mail.ParseAddress(a.Email); err != nil || address.Address != a.Email {
			return a, fault.Field("email", "%q is not one plain address, such as ops@example.com", a.Email)
		}
	}
	a.DirectoryURL = strings.Trim(a.DirectoryURL, " ")
	if a.DirectoryURL != "" {
		if u, err := url.Parse(a.DirectoryURL); err != nil || u.Scheme != "https" || u.Hostname() == "" || u.User != nil {
			return a, fault.Field("directory_url", "give the https:// URL of an ACME directory, with no password in it")
		}
	}
	if a.Challenge == ChallengeHTTP && slices.ContainsFunc(a.Domains, IsWildcard) {
		return a, fault.Field("challenge", "a wildcard can be proved only by %s", ChallengeDNS)
	}
	if a.Renew != "" && a.Email+a.DirectoryURL+a.Challenge != "" {
		return a, fault.Field("renew", "a renewal uses the certificate's own email, directory_url and challenge; leave them out")
	}
	switch {
	case a.EABKeyID != "" && a.EABHMACKey == "":
		return a, fault.Field("eab_hmac_key", "is required with eab_kid")
	case a.EABKeyID == "" && a.EABHMACKey != "":
		return a, fault.Field("eab_kid", "is required with eab_hmac_key")
	}
	a.EABHMACKey, err = eabKeyField(a.EABHMACKey)
	if err != nil {
		return a, err
	}
	if err := a.checkDNSCredentials(); err != nil {
		return a, err
	}
	return a, checkCertificateName("renew", a.Renew)
}

// eabKeyField returns the key in base64url with no padding. CAs show it in either alphabet of base64.
func eabKeyField(text string) (string, error) {
	key := strings.NewReplacer("+", "-", "/", "_").Replace(strings.TrimRight(strings.TrimSpace(text), "="))
	if _, err := base64.RawURLEncoding.DecodeString(key); err != nil || (key == "" && text != "") {
		return "", fault.Field("eab_hmac_key", "it is not base64; paste the key as the CA shows it")
	}
	return key, nil
}

func (a SSLIssueArgs) checkDNSCredentials() error {
	if len(a.DNSCredentials) > 0 && a.Challenge == ChallengeHTTP {
		return fault.Field("dns_credentials", "only the challenge %s uses them", ChallengeDNS)
	}
	for _, name := range slices.Sorted(maps.Keys(a.DNSCredentials)) {
		if !credentialName().MatchString(name) {
			return fault.Field("dns_credentials", "%q is not a name of up to 64 letters, digits and underscores, such as API_TOKEN", truncate(name))
		}
		if strings.ContainsRune(a.DNSCredentials[name], 0) {
			return fault.Field("dns_credentials", "%s holds a NUL byte, which no environment variable can", name)
		}
	}
	return nil
}

var credentialName = lazyPattern(`^[A-Za-z0-9_]{1,64}$`)

// SSLApplyArgs are the args of SSL_APPLY.
type SSLApplyArgs struct {
	Domain      string `json:"domain"`
	Certificate string `json:"certificate"`
	PrivateKey  string `json:"private_key"`
	Artifact    string `json:"artifact"`
	DryRun      bool   `json:"dry_run"`
	// AllowIncompleteChain accepts a certificate that comes without its issuer, as a CDN's origin certificate does.
	AllowIncompleteChain bool `json:"allow_incomplete_chain,omitempty"`
}

// ParseSSLApply validates and normalises the args. It leaves checking the PEM to the agent.
func ParseSSLApply(args []byte) (SSLApplyArgs, error) {
	a, err := unmarshalArgs[SSLApplyArgs](args)
	if err != nil {
		return a, err
	}
	a.Domain, err = domainField("domain", a.Domain)
	if err != nil {
		return a, err
	}
	switch {
	case strings.Contains(a.Certificate, "PRIVATE KEY"):
		return a, fault.Field("certificate", "it holds a private key; move that to private_key, which is kept secret")
	case a.Artifact != "" && a.Certificate+a.PrivateKey != "":
		return a, fault.Field("artifact", "give either artifact, or certificate and private_key")
	case a.Artifact == "" && a.Certificate == "":
		return a, fault.Field("certificate", "give certificate and private_key, or the artifact of an SSL_ISSUE")
	case a.Artifact == "" && a.PrivateKey == "":
		return a, fault.Field("private_key", "a certificate needs its private key")
	}
	return a, checkCertificateName("artifact", a.Artifact)
}

func checkCertificateName(field, name string) error {
	if strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789._-") != "" || strings.Contains(name, "..") || strings.HasPrefix(name, "-") {
		return fault.Field(field, "%q is not a certificate's name; use the ref of the artifact that SSL_ISSUE gave", name)
	}
	return nil
}
