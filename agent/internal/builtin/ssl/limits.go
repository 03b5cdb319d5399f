package ssl

import "time"

// Sites and their certificates.
const (
	// CertificateChain is how many certificates one pasted chain may hold: ordering
	// them costs a signature check for each pair.
	CertificateChain = 16
	// ACMERequest is for one request to a CA.
	ACMERequest = time.Minute
	// ACMEReplyBytes is for one reply from a CA, which a job may name.
	ACMEReplyBytes = 1 << 20
)
