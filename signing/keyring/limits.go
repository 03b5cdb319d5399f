package keyring

// Keys and enrolment.
const (
	// CertificateBytes bounds a certificate or a request for one, which are read
	// before their sender is known. Ours are under 1 KiB.
	CertificateBytes = 8 << 10
)
