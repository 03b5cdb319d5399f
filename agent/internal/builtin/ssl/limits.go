package ssl

import "time"

// Issuing and applying certificates.
const (
	// CertificateChain is how many certificates one pasted chain may hold. Putting them in order costs a signature
	// check for each pair.
	CertificateChain = 16
	// ACMERequest is how long a CA has to answer one request.
	ACMERequest = time.Minute
	// ACMERetryAfter is the longest Retry-After that the agent honours while it polls a CA.
	ACMERetryAfter = time.Minute
	// ACMEReplyBytes is the largest reply that the agent reads from a CA. A job may name any server as its CA.
	ACMEReplyBytes = 1 << 20
	// ACMEEarlierAccounts is how many of v0.1.0's accounts at one CA the agent tries before it registers a new one.
	ACMEEarlierAccounts = 10
	// ReplacedCertificates is how many versions of one certificate that force has replaced are kept for revocation.
	// The oldest is dropped first. Let's Encrypt issues five in a week for the same names.
	ReplacedCertificates = 64
	// DNSPropagation is how long TXT records have to reach their zones' name servers, unless the agent's settings say
	// otherwise. It is less than the timeout of a renewal's job.
	DNSPropagation = 10 * time.Minute
	// DNSValidation is how long before the job's timeout the wait for name servers ends, so that the CA can still check
	// the records and sign. A job with less than twice as much time left keeps half of it.
	DNSValidation = 2 * time.Minute
	// ACMEOpenOrder is how long after an order was placed another job may fetch its certificate. It covers several
	// attempts at renewal.
	ACMEOpenOrder = 48 * time.Hour
	// KeptDNSCredentials is how long after a certificate has expired its DNS credentials are deleted.
	KeptDNSCredentials = 30 * 24 * time.Hour
)

// Asking a CA when certificates are due.
const (
	// RenewalInfoRequest is how long a CA has to answer. A job may wait for the answer, and can do without it.
	RenewalInfoRequest = 15 * time.Second
	// RenewalInfoUsual is the time between two requests about one certificate, if the CA names none.
	RenewalInfoUsual = 6 * time.Hour
	// RenewalInfoShortest is the shortest such time that a CA can ask for.
	RenewalInfoShortest = time.Minute
	// RenewalInfoLongest is the longest such time. A CA that has no renewal information is also checked this often.
	RenewalInfoLongest = 24 * time.Hour
	// RenewalInfoRetry is how long a CA that is down or overloaded is left alone, if it names no time.
	RenewalInfoRetry = 30 * time.Minute
)
