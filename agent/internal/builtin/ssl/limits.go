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
)
