package commandspec

import (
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
	return a, checkCertificateName("renew", a.Renew)
}

// SSLApplyArgs are the args of SSL_APPLY.
type SSLApplyArgs struct {
	Domain      string `json:"domain"`
	Certificate string `json:"certificate"`
	PrivateKey  string `json:"private_key"`
	Artifact    string `json:"artifact"`
	DryRun      bool   `json:"dry_run"`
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
