package keyring

// Agents' certificates.
const (
	// CertificateBytes bounds a certificate or a certificate request, because the gateway parses those before it
	// knows their sender. The ones that yakgate makes are under 1 KiB.
	CertificateBytes = 8 << 10
)
