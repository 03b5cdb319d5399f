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
	// RecoveryWindow is how long after its certificate has expired an agent may
	// still renew it, by default. It covers a host that is off for a holiday.
	RecoveryWindow = 30 * 24 * time.Hour
	// EnrolmentAttempts is how many failed enrolments and renewals one address
	// may have in a row, and how many certificates one agent may ask for.
	EnrolmentAttempts = 100
	// EnrolmentRefill is how long it takes to earn one more attempt.
	EnrolmentRefill = 200 * time.Millisecond
	// EnrolmentSources bounds the memory in which those attempts are counted.
	EnrolmentSources = 16_384
	// WaitingEnrolments is how many may wait for one partition of the store.
	WaitingEnrolments = 8192
)
