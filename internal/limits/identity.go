package limits

import "time"

// Labels and selectors.
const (
	// LabelBytes bounds a label's value, and its key after any prefix. It is what
	// Kubernetes allows, so labels can be copied from there.
	LabelBytes = 63
	// SelectorBytes fits a list of a hundred host names.
	SelectorBytes = 8 << 10
	// SelectorTerms is for one selector: each is checked against every agent.
	SelectorTerms = 64
)

// Keys and enrolment.
const (
	// KeyCache is how long a gateway that missed the hint may still accept a
	// revoked API key.
	KeyCache = time.Second
	// CachedKeys bounds the memory that authenticated callers take.
	CachedKeys = 10_000
	// KeyCommands is how many command types one API key may be limited to.
	KeyCommands = 64
	// CredentialLife is the longest ttl of a token or an API key. More is a slip.
	CredentialLife = 10 * 365 * 24 * time.Hour
	// EnrolmentCertificate is the longest life of a first certificate, which
	// only has to last until the agent connects.
	EnrolmentCertificate = 10 * time.Minute
	// CertificateBytes bounds a certificate or a request for one, which are read
	// before their sender is known. Ours are under 1 KiB.
	CertificateBytes = 8 << 10
	// EnrolmentFailures is how many failed enrolments and renewals one address
	// may have in a row. It earns one more each second.
	EnrolmentFailures = 30
	// FailingAddresses bounds the memory in which those failures are counted.
	FailingAddresses = 16_384
)
